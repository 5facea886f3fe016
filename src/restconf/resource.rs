//! What a request's path names (RFC 8040 section 3, RFC 8527 section 3.1).

use std::num::NonZero;

use mcastd_config::schema::Kind;
use serde_json::{Value, json};

use super::path::decode;
use super::query::Parameters;
use super::{Error, Path, Problem, library};

pub const ROOT: &str = "/restconf";
pub const STREAM: &str = "/restconf/streams/mcastd";
pub const MODULES: &str = "/restconf/yang/";
pub const HOST_META: &str =
    "<XRD xmlns='http://docs.oasis-open.org/ns/xri/xrd-1.0'>\n  <Link rel='restconf' href='/restconf'/>\n</XRD>\n";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Datastore {
    /// `/restconf/data`: the running configuration together with state.
    Combined,
    Running,
    Operational,
}

#[derive(Debug, PartialEq)]
pub enum Resource {
    HostMeta,
    Api,
    Operations,
    LibraryVersion,
    Data(Datastore, Path),
    /// The text of one of our modules.
    Module(&'static str),
    Stream,
}

impl Datastore {
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Combined => "/restconf/data",
            Self::Running => "/restconf/ds/ietf-datastores:running",
            Self::Operational => "/restconf/ds/ietf-datastores:operational",
        }
    }
}

impl Resource {
    pub fn parse(path: &str) -> Result<Self, Error> {
        if let Some(file) = path.strip_prefix(MODULES) {
            return Ok(Self::Module(
                library::own_module(&decode(file)?).ok_or(Problem::NoResource)?,
            ));
        }
        match path.trim_end_matches('/') {
            "/.well-known/host-meta" => return Ok(Self::HostMeta),
            ROOT => return Ok(Self::Api),
            "/restconf/operations" => return Ok(Self::Operations),
            "/restconf/yang-library-version" => return Ok(Self::LibraryVersion),
            STREAM => return Ok(Self::Stream),
            _ => {}
        }
        let (datastore, rest) = split_datastore(path)?;
        Ok(Self::Data(datastore, Path::parse(rest)?))
    }

    /// The value of the header `Allow`.
    pub fn methods(&self) -> &'static str {
        const READING: &str = "GET, HEAD, OPTIONS";
        let Self::Data(datastore, path) = self else {
            return READING;
        };
        match (datastore, path.node().kind) {
            (Datastore::Running, Kind::Action) => "OPTIONS",
            (_, Kind::Action) => "OPTIONS, POST",
            (Datastore::Operational, _) => READING,
            _ if path.node().is_state => READING,
            _ if path.is_root() => "GET, HEAD, OPTIONS, PATCH, POST, PUT",
            _ => "DELETE, GET, HEAD, OPTIONS, PATCH, POST, PUT",
        }
    }
}

fn split_datastore(path: &str) -> Result<(Datastore, &str), Problem> {
    let split = |text| str::split_once(text, '/').unwrap_or((text, ""));
    match split(path.strip_prefix("/restconf/").ok_or(Problem::NoResource)?) {
        ("data", rest) => Ok((Datastore::Combined, rest)),
        ("ds", rest) => {
            let (name, rest) = split(rest);
            match decode(name)?.as_str() {
                "ietf-datastores:running" => Ok((Datastore::Running, rest)),
                "ietf-datastores:operational" => Ok((Datastore::Operational, rest)),
                _ => Err(Problem::NoResource),
            }
        }
        _ => Err(Problem::NoResource),
    }
}

/// Section 3.3.
pub fn api(mut parameters: Parameters) -> Result<Value, Problem> {
    let depth = parameters.take_depth()?;
    let fields = parameters.take("fields");
    parameters.finish()?;
    let all = json!({"data": {}, "operations": {}, "yang-library-version": library::version()});
    let mut wanted = json!({});
    if let Some(fields) = fields {
        for name in fields.split(';') {
            wanted[name] = all
                .get(name)
                .ok_or_else(|| Problem::UnknownElement(name.to_owned()))?
                .clone();
        }
    } else if depth != Some(NonZero::<u16>::MIN) {
        wanted = all;
    }
    Ok(json!({"ietf-restconf:restconf": wanted}))
}
