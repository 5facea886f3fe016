//! An ordered map and set for the code that every build has.
//!
//! The standard B-tree adds 5 kB of code for each pair of key and value types, and the proxy has over thirty, which a
//! small box has no room for. Flat sorted vectors, as libraries offer them, are too slow for 100,000 groups. So these
//! are sorted vectors in chunks, with the standard types' method names.

mod map;
mod serialized;
mod set;
#[cfg(test)]
mod tests;

pub use self::map::SortedMap;
pub use self::set::SortedSet;
