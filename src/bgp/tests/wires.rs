//! TCP among speakers. What is in flight is delivered one piece at a time, in an order that the test chooses.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;

use crate::bgp::{Action, ConnectionId, Notice, Speaker};
use crate::time::Time;

/// A speaker's address, and its name for a connection.
type End = (IpAddr, ConnectionId);

enum Piece {
    Syn,
    Connected,
    Bytes(Vec<u8>),
    Fin,
}

#[derive(Default)]
pub struct Wires {
    /// On their way to each end. A SYN waits under the end that sent it.
    in_flight: BTreeMap<End, VecDeque<Piece>>,
    far_ends: BTreeMap<End, End>,
    /// Nothing reaches or leaves these.
    pub cut_off: BTreeSet<IpAddr>,
    pub notices: Vec<(IpAddr, Notice)>,
}

impl Wires {
    fn send(&mut self, to: End, piece: Piece) {
        self.in_flight.entry(to).or_default().push_back(piece);
    }

    /// Carries out a speaker's actions, and takes its output.
    pub fn collect(&mut self, speaker: &mut Speaker, actions: impl IntoIterator<Item = Action>) {
        let own = speaker.identity().address;
        for action in actions {
            match action {
                Action::Connect(id) => self.send((own, id), Piece::Syn),
                Action::Close(id, last) => {
                    self.in_flight.remove(&(own, id));
                    if let Some(far) = self.far_ends.remove(&(own, id)) {
                        self.send(far, Piece::Bytes(last));
                        self.send(far, Piece::Fin);
                    }
                }
                Action::Tell(_, notice) => self.notices.push((own, notice)),
            }
        }
        for (near, far) in self.far_ends.clone().into_iter().filter(|(near, _)| near.0 == own) {
            // In two pieces, so that messages arrive in parts.
            let bytes = speaker.output(near.1);
            for part in bytes.chunks(bytes.len() / 2 + 1) {
                self.send(far, Piece::Bytes(part.to_vec()));
            }
        }
    }

    /// Both ends of each of a speaker's connections fail, and what was on its way is lost.
    pub fn reset(&mut self, own: IpAddr) {
        let is_its = |&(address, id): &End| address == own || id.neighbor == own;
        for (end, _) in self.far_ends.extract_if(.., |end, _| is_its(end)) {
            self.in_flight.insert(end, [Piece::Fin].into());
        }
    }

    /// A speaker's process has ended, and its next one knows none of the connections.
    pub fn forget(&mut self, own: IpAddr) {
        self.reset(own);
        self.in_flight.retain(|&(address, _), _| address != own);
    }

    /// Returns false if nothing is in flight.
    pub fn deliver(&mut self, now: Time, choice: usize, mut speakers: BTreeMap<IpAddr, &mut Speaker>) -> bool {
        self.in_flight.retain(|(own, id), pieces| {
            !pieces.is_empty() && !self.cut_off.contains(own) && !self.cut_off.contains(&id.neighbor)
        });
        let count = self.in_flight.len().max(1);
        let Some((&(own, id), pieces)) = self.in_flight.iter_mut().nth(choice % count) else {
            return false;
        };
        let mut speaker = |address| speakers.remove(&address).unwrap();
        match pieces.pop_front().unwrap() {
            Piece::Syn => match speaker(id.neighbor).on_accepted(now, own) {
                Some(accepted) => {
                    self.far_ends.extend([
                        ((own, id), (id.neighbor, accepted)),
                        ((id.neighbor, accepted), (own, id)),
                    ]);
                    self.send((own, id), Piece::Connected);
                }
                None => self.send((own, id), Piece::Fin),
            },
            Piece::Connected => speaker(own).on_connected(now, id),
            Piece::Bytes(bytes) => speaker(own).on_bytes(now, id, &bytes),
            Piece::Fin => speaker(own).on_closed(now, id, "closed".into()),
        }
        true
    }

    /// How many connections a speaker has open.
    pub fn connections(&self, own: IpAddr) -> usize {
        self.far_ends.keys().filter(|end| end.0 == own).count()
    }
}
