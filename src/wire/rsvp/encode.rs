//! Writing messages, with their objects in the order of RFC 4875.

use mcastd_config::Family;

use super::*;
use crate::wire::checksum::checksum;
use crate::wire::cursor::Put;

// The services of RFC 2210.
const GENERAL: u32 = 1;
const CONTROLLED_LOAD: u32 = 5;
const TOKEN_BUCKET_TSPEC: u32 = 127;

struct Objects {
    family: Family,
    bytes: Vec<u8>,
}

impl Objects {
    /// `write` appends the value.
    fn put(&mut self, class: u8, c_type: u8, write: impl FnOnce(&mut Vec<u8>)) {
        let mut value = Vec::new();
        write(&mut value);
        value.resize(value.len().next_multiple_of(4), 0);
        self.bytes.put_u16(4 + value.len() as u16);
        self.bytes.extend([class, c_type]);
        self.bytes.extend(value);
    }

    fn put_by_family(&mut self, class: u8, c_types: [u8; 2], write: impl FnOnce(&mut Vec<u8>)) {
        self.put(class, c_types[self.family as usize], write);
    }

    fn put_words(&mut self, class: u8, c_type: u8, words: &[u32]) {
        self.put(class, c_type, |value| {
            value.extend(words.iter().flat_map(|word| word.to_be_bytes()));
        });
    }

    /// Explicit and recorded routes have the same subobjects.
    fn put_route(&mut self, class: u8, hops: &[ExplicitHop]) {
        if hops.is_empty() {
            return;
        }
        self.put(class, ONLY_TYPE, |value| {
            for hop in hops {
                let family = Family::of(hop.address);
                let loose = if hop.is_loose { LOOSE } else { 0 };
                value.extend([loose | BY_FAMILY[family as usize], 4 + family.address_len() as u8]);
                value.put_address(hop.address);
                value.extend([family.pick(32, 128), 0]);
            }
        });
    }

    fn put_token_bucket(&mut self, class: u8, service: u32, TokenBucket(parameters): TokenBucket) {
        let headers = [7, header(service, 6), header(TOKEN_BUCKET_TSPEC, 5)];
        self.put_words(class, INTEGRATED_SERVICES, &[&headers[..], &parameters].concat());
    }

    /// Optional, but some routers want it: one hop, unlimited bandwidth, no latency, and the sender's largest packet.
    fn put_adspec(&mut self, TokenBucket([.., mtu]): TokenBucket) {
        let mut words = vec![10, header(GENERAL, 8)];
        for (parameter, value) in [(4, 1), (6, f32::INFINITY.to_bits()), (8, 0), (10, mtu)] {
            words.extend([header(parameter, 1), value]);
        }
        words.push(header(CONTROLLED_LOAD, 0));
        self.put_words(ADSPEC, INTEGRATED_SERVICES, &words);
    }

    fn put_sender(&mut self, class: u8, descriptor: &Descriptor) {
        self.put_by_family(class, P2MP_SENDER, |value| {
            value.put_address(descriptor.sender.address);
            value.put_u32(descriptor.sender.lsp_id.into());
            value.put_address(descriptor.sub_group.originator);
            value.put_u32(descriptor.sub_group.id.into());
        });
    }
}

/// That of a service or a parameter, with its length in words.
fn header(number: u32, words: u32) -> u32 {
    number << 24 | words
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let mut objects = Objects {
            family: Family::of(self.session.extended_tunnel_id),
            bytes: Vec::new(),
        };
        self.put_common(&mut objects);
        if self.kind == Kind::Path {
            self.put_request(&mut objects);
        }
        if !self.kind.is_about_path() {
            let style = if self.is_shared_explicit {
                SHARED_EXPLICIT
            } else {
                FIXED_FILTER
            };
            objects.put_words(STYLE, ONLY_TYPE, &[style]);
            objects.put_token_bucket(FLOWSPEC, CONTROLLED_LOAD, self.traffic);
        }
        for descriptor in &self.descriptors {
            self.put_descriptor(&mut objects, descriptor);
        }

        let mut message = vec![VERSION << 4, self.kind as u8, 0, 0, HOP_LIMIT, 0];
        message.put_u16((HEADER_LEN + objects.bytes.len()) as u16);
        message.extend(objects.bytes);
        let sum = checksum(&message);
        message[2..4].copy_from_slice(&sum);
        message
    }

    fn put_common(&self, objects: &mut Objects) {
        objects.put_by_family(SESSION, P2MP_SESSION, |value| self.session.put(value));
        if let Some(hop) = self.hop {
            objects.put_by_family(RSVP_HOP, BY_FAMILY, |value| {
                value.put_address(hop.address);
                value.put_u32(hop.handle);
            });
        }
        if let Some(period) = self.refresh_period {
            objects.put_words(TIME_VALUES, ONLY_TYPE, &[period]);
        }
        if let Some(error) = self.error {
            objects.put_by_family(ERROR_SPEC, BY_FAMILY, |value| {
                value.put_address(error.node);
                let flags = if error.has_removed_state {
                    super::PATH_STATE_REMOVED
                } else {
                    0
                };
                value.extend([flags, error.code]);
                value.put_u16(error.value);
            });
        }
    }

    fn put_request(&self, objects: &mut Objects) {
        objects.put_route(EXPLICIT_ROUTE, &self.explicit_route);
        let l3pid = objects.family.pick(0x0800, 0x86dd);
        objects.put_words(LABEL_REQUEST, ONLY_TYPE, &[l3pid]);
        if let Some(attribute) = &self.attribute {
            let flags = if self.is_shared_explicit { SE_STYLE_DESIRED } else { 0 };
            objects.put(SESSION_ATTRIBUTE, WITHOUT_AFFINITIES, |value| {
                value.extend([attribute.setup_priority, attribute.hold_priority, flags]);
                value.push(attribute.name.len() as u8);
                value.extend(&attribute.name);
            });
        }
    }

    fn put_descriptor(&self, objects: &mut Objects, descriptor: &Descriptor) {
        if self.kind.is_about_path() {
            objects.put_sender(SENDER_TEMPLATE, descriptor);
            objects.put_token_bucket(SENDER_TSPEC, GENERAL, self.traffic);
            objects.put_adspec(self.traffic);
        } else {
            objects.put_sender(FILTER_SPEC, descriptor);
        }
        if let Some(label) = descriptor.label {
            objects.put_words(LABEL, ONLY_TYPE, &[label]);
        }
        let strict = |&address| ExplicitHop {
            address,
            is_loose: false,
        };
        let recorded: Vec<_> = self.recorded_route.iter().map(strict).collect();
        objects.put_route(RECORD_ROUTE, &recorded);
        for &leaf in &descriptor.leaves {
            objects.put_by_family(S2L_SUB_LSP, BY_FAMILY, |value| value.put_address(leaf));
        }
    }
}
