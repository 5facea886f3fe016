//! The Response MAC and its secret (sections 5.3.5 and 5.3.6).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::amt::Entropy;
use crate::time::Time;
use crate::wire::amt::Proof;

/// SHA-256's block size, which HMAC takes as it is.
type Key = [[u8; 32]; 2];

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Secret {
    current: Key,
    since: Time,
    previous: Option<Key>,
}

impl Secret {
    pub fn new(now: Time, entropy: Entropy) -> Self {
        let mut current = Key::default();
        entropy(current.as_flattened_mut());
        Self {
            current,
            since: now,
            previous: None,
        }
    }

    /// Called before each use, so that an idle relay needs no timer. The old secret lasts `grace` longer.
    ///
    /// Returns whether there is a new secret.
    pub fn rotate(&mut self, now: Time, interval: Duration, grace: Duration, entropy: Entropy) -> bool {
        let due = self.since + interval;
        if due <= now {
            let on_time = now < due + grace.min(interval);
            *self = Self {
                previous: on_time.then_some(self.current),
                ..Self::new(if on_time { due } else { now }, entropy)
            };
        }
        self.previous = self.previous.filter(|_| now < self.since + grace);
        due <= now
    }

    /// A secret from before a reboot would seem to come from the future, and never be rotated.
    pub fn no_younger_than(self, now: Time) -> Self {
        Self {
            since: self.since.min(now),
            ..self
        }
    }

    /// The MAC does not cover the P flag, as the Linux gateway keeps one MAC for both families.
    pub fn prove(&self, gateway: SocketAddr, nonce: u32) -> Proof {
        Proof {
            mac: mac(&self.current, gateway, nonce),
            nonce,
        }
    }

    pub fn verifies(&self, gateway: SocketAddr, proof: Proof) -> bool {
        let mut keys = [Some(&self.current), self.previous.as_ref()].into_iter().flatten();
        keys.any(|key| {
            same(
                proof,
                Proof {
                    mac: mac(key, gateway, proof.nonce),
                    ..proof
                },
            )
        })
    }
}

/// Compares the MACs in constant time.
pub(super) fn same(one: Proof, other: Proof) -> bool {
    bool::from(one.mac.ct_eq(&other.mac)) && one.nonce == other.nonce
}

fn mac(key: &Key, gateway: SocketAddr, nonce: u32) -> [u8; 6] {
    let mut hmac = Hmac::<Sha256>::new(&std::array::from_fn::<u8, 64, _>(|n| key.as_flattened()[n]).into());
    match gateway.ip() {
        IpAddr::V4(address) => hmac.update(&address.octets()),
        IpAddr::V6(address) => hmac.update(&address.octets()),
    }
    hmac.update(&gateway.port().to_be_bytes());
    hmac.update(&nonce.to_be_bytes());
    let digest = hmac.finalize().into_bytes();
    std::array::from_fn(|n| digest[n])
}
