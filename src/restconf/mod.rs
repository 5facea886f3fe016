//! RESTCONF (RFC 8040, 8072 and 8527) as functions of JSON trees. HTTP, TLS and the disk are the daemon's.

pub mod access;
pub mod action;
mod body;
pub mod change;
pub mod edit;
mod error;
pub mod fields;
pub mod library;
pub mod overlay;
pub mod patch;
mod path;
pub mod query;
pub mod resource;
#[cfg(test)]
mod tests;
pub mod transaction;
pub mod tree;
pub mod view;

pub use self::error::{Error, Problem};
pub use self::path::{Path, Step};
