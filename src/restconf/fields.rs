//! The query parameter `fields` (RFC 8040 section 4.8.3).

use mcastd_config::schema::Node;

use super::Problem;

const MALFORMED: Problem = Problem::BadValue("fields", "paths such as a/b;c(d;e)");

/// What is wanted of one node.
#[derive(Debug, Default, PartialEq)]
pub struct Fields {
    pub is_whole: bool,
    children: Vec<(&'static Node, Fields)>,
}

impl Fields {
    pub fn parse(node: &'static Node, mut text: &str) -> Result<Self, Problem> {
        let mut fields = Self::default();
        fields.read_expression(node, &mut text)?;
        if text.is_empty() { Ok(fields) } else { Err(MALFORMED) }
    }

    pub fn of_child(&self, child: &Node) -> Option<&Self> {
        self.children
            .iter()
            .find(|(node, _)| *node == child)
            .map(|(_, fields)| fields)
    }

    fn read_expression(&mut self, node: &'static Node, rest: &mut &str) -> Result<(), Problem> {
        self.read_path(node, rest)?;
        while skip(rest, ';') {
            self.read_path(node, rest)?;
        }
        Ok(())
    }

    /// Each call goes one level down the schema, which so bounds the recursion.
    fn read_path(&mut self, parent: &'static Node, rest: &mut &str) -> Result<(), Problem> {
        let name;
        (name, *rest) = rest.split_at(rest.find(['/', ';', '(', ')']).unwrap_or(rest.len()));
        if name.is_empty() {
            return Err(MALFORMED);
        }
        let node = parent
            .child(name)
            .ok_or_else(|| Problem::UnknownElement(name.to_owned()))?;
        let known = self.children.iter().position(|(child, _)| *child == node);
        let place = known.unwrap_or(self.children.len());
        if known.is_none() {
            self.children.push((node, Self::default()));
        }
        let (_, fields) = &mut self.children[place];
        if skip(rest, '/') {
            return fields.read_path(node, rest);
        }
        if skip(rest, '(') {
            fields.read_expression(node, rest)?;
            return if skip(rest, ')') { Ok(()) } else { Err(MALFORMED) };
        }
        fields.is_whole = true;
        Ok(())
    }
}

fn skip(rest: &mut &str, sign: char) -> bool {
    let Some(after) = rest.strip_prefix(sign) else {
        return false;
    };
    *rest = after;
    true
}
