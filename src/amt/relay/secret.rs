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

const MAC_LEN: usize = 6;

/// SHA-256's block size, which HMAC takes as it is. It has two halves, as serde knows no array above 32.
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
        Self {
            current: new_key(entropy),
            since: now,
            previous: None,
        }
    }

    /// Called before each use, so that an idle relay needs no timer. The old secret lasts `grace` longer.
    ///
    /// Returns whether there is a new secret.
    pub fn rotate(&mut self, now: Time, interval: Duration, grace: Duration, entropy: Entropy) -> bool {
        let due = self.since + interval;
        let is_due = due <= now;
        if is_due {
            if now < due + grace.min(interval) {
                self.previous = Some(self.current);
                self.since = due;
            } else {
                // The old secret would have ended by now, had it been replaced on time.
                self.previous = None;
                self.since = now;
            }
            self.current = new_key(entropy);
        }
        if self.since + grace <= now {
            self.previous = None;
        }
        is_due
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
        proof_with(&self.current, gateway, nonce)
    }

    pub fn verifies(&self, gateway: SocketAddr, proof: Proof) -> bool {
        let is_made_with = |key: &Key| is_same_proof(proof, proof_with(key, gateway, proof.nonce));
        is_made_with(&self.current) || self.previous.as_ref().is_some_and(is_made_with)
    }
}

/// Compares the MACs in constant time.
pub(super) fn is_same_proof(one: Proof, other: Proof) -> bool {
    bool::from(one.mac.ct_eq(&other.mac)) && one.nonce == other.nonce
}

fn new_key(entropy: Entropy) -> Key {
    let mut key = Key::default();
    entropy(key.as_flattened_mut());
    key
}

fn proof_with(key: &Key, gateway: SocketAddr, nonce: u32) -> Proof {
    let mut block = [0; size_of::<Key>()];
    block.copy_from_slice(key.as_flattened());
    let mut hmac = Hmac::<Sha256>::new(&block.into());
    match gateway.ip() {
        IpAddr::V4(address) => hmac.update(&address.octets()),
        IpAddr::V6(address) => hmac.update(&address.octets()),
    }
    hmac.update(&gateway.port().to_be_bytes());
    hmac.update(&nonce.to_be_bytes());
    let digest = hmac.finalize().into_bytes();
    let mut mac = [0; MAC_LEN];
    mac.copy_from_slice(&digest[..MAC_LEN]);
    Proof { mac, nonce }
}
