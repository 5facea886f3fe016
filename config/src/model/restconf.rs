//! Where RESTCONF is served, and with which certificates.

use std::net::{Ipv4Addr, SocketAddr};

use super::file_name::FileName;
use super::password::is_public;
use crate::load::leaf::Address;
use crate::load::reader::Reader;

pub(super) const NODE: &str = "mcastd:restconf";
const HTTPS_PORT: u16 = 443;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restconf {
    pub address: SocketAddr,
    pub certificate: FileName,
    pub key: FileName,
    pub client_ca: FileName,
}

impl Restconf {
    pub(super) fn read(restconf: &mut Reader<'_>) -> Option<Self> {
        if !cfg!(feature = "restconf") {
            restconf.not_built("restconf");
            return None;
        }
        restconf.read_only(&["status"]);
        let address = restconf.leaf("address", Address::Own(None));
        let port = restconf.leaf("port", 1..=u16::MAX);
        let certificate = read_file_name(restconf, "certificate");
        let key = read_file_name(restconf, "key");
        let client_ca = read_file_name(restconf, "client-ca");
        if let Some(Ok(path)) = key.as_ref().map(FileName::locate)
            && is_public(&path)
        {
            let remedy = "`chgrp mcastd` and `chmod 640` it";
            restconf.warn("key", format!("everybody can read {}; {remedy}", path.display()));
        }
        Some(Self {
            address: SocketAddr::new(
                address.unwrap_or(Ipv4Addr::LOCALHOST.into()),
                port.unwrap_or(HTTPS_PORT),
            ),
            certificate: certificate?,
            key: key?,
            client_ca: client_ca?,
        })
    }
}

fn read_file_name(restconf: &mut Reader<'_>, leaf: &'static str) -> Option<FileName> {
    restconf.demand(leaf);
    FileName::read(restconf, leaf)
}
