//! Query parameters (RFC 8040 section 4.8).

use std::num::NonZero;

use mcastd_config::schema::Node;

use super::edit::Place;
use super::fields::Fields;
use super::path::decode;
use super::resource::Resource;
use super::{Error, Path, Problem};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Content {
    #[default]
    All,
    Config,
    Nonconfig,
}

/// RFC 6243 section 3.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Defaults {
    #[default]
    Explicit,
    ReportAll,
    ReportAllTagged,
    Trim,
}

#[derive(Debug, Default, PartialEq)]
pub struct Retrieval {
    pub content: Content,
    /// `None` is unbounded.
    pub depth: Option<NonZero<u16>>,
    pub fields: Option<Fields>,
    pub defaults: Defaults,
}

/// Those of a request that have not been dealt with yet.
pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    pub fn parse(query: &str) -> Result<Self, Problem> {
        let mut parameters = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            parameters.push((decode(name)?, decode(value)?));
        }
        Ok(Self(parameters))
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        let place = self.0.iter().position(|(other, _)| other == name)?;
        Some(self.0.remove(place).1)
    }

    /// Refuses what is left, and so also each repetition.
    pub fn finish(self) -> Result<(), Problem> {
        match self.0.into_iter().next() {
            Some((name, _)) => Err(Problem::UnexpectedParameter(name)),
            None => Ok(()),
        }
    }

    pub fn take_depth(&mut self) -> Result<Option<NonZero<u16>>, Problem> {
        let Some(depth) = self.take("depth").filter(|depth| depth != "unbounded") else {
            return Ok(None);
        };
        let depth = depth
            .parse()
            .map_err(|_| Problem::BadValue("depth", "1 to 65535, or unbounded"))?;
        Ok(Some(depth))
    }

    /// For GET and HEAD on data.
    pub fn into_retrieval(mut self, target: &'static Node) -> Result<Retrieval, Problem> {
        let content = match self.take("content").as_deref() {
            None | Some("all") => Content::All,
            Some("config") => Content::Config,
            Some("nonconfig") => Content::Nonconfig,
            Some(_) => return Err(Problem::BadValue("content", "config, nonconfig or all")),
        };
        let defaults = match self.take("with-defaults").as_deref() {
            None | Some("explicit") => Defaults::Explicit,
            Some("report-all") => Defaults::ReportAll,
            Some("report-all-tagged") => Defaults::ReportAllTagged,
            Some("trim") => Defaults::Trim,
            Some(_) => {
                return Err(Problem::BadValue(
                    "with-defaults",
                    "explicit, report-all, report-all-tagged or trim",
                ));
            }
        };
        let depth = self.take_depth()?;
        let fields = self
            .take("fields")
            .map(|text| Fields::parse(target, &text))
            .transpose()?;
        self.finish()?;
        Ok(Retrieval {
            content,
            depth,
            fields,
            defaults,
        })
    }

    /// For POST and PUT.
    pub fn into_place(mut self) -> Result<Option<Place>, Error> {
        let position = self.take("insert");
        let point = self.take("point").map(|text| parse_point(&text)).transpose()?;
        self.finish()?;
        Ok(Place::from_words(position.as_deref(), point)?)
    }
}

/// Clients write it with or without the datastore in front.
fn parse_point(text: &str) -> Result<Path, Error> {
    match Resource::parse(text) {
        Ok(Resource::Data(_, path)) => Ok(path),
        _ => Path::parse(text).map_err(|_| Problem::BadPoint.into()),
    }
}
