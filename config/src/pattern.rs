//! Names of interfaces that stand for many: `*` is any text, and `?` any one character.

use wildmatch::WildMatch;

pub(crate) const WILDCARDS: [char; 2] = ['*', '?'];

pub fn is_pattern(name: &str) -> bool {
    name.contains(WILDCARDS)
}

/// A name that is no pattern matches only itself.
pub fn name_matches(pattern: &str, name: &str) -> bool {
    pattern == name || (is_pattern(pattern) && WildMatch::new(pattern).matches(name))
}

/// Of the patterns that match a name, the one for which this is highest wins.
pub fn specificity(pattern: &str) -> usize {
    pattern.chars().filter(|&character| character != '*').count()
}
