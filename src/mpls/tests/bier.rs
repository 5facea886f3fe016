use mcastd_config::BitStringLength;

use super::*;
use crate::tunnel::BierImposition;
use crate::wire::bgp::Bfr;
use crate::wire::bier::Packet;
use crate::wire::mpls::Popped;

const SUB_DOMAIN: u8 = 4;
const VPN_LABEL: u32 = 77;

fn bier(bfr_id: &str, neighbors: &str) -> String {
    format!("bier: {{{ON_CORE}, sub-domain: [{{id: {SUB_DOMAIN}, bfr-id: {bfr_id}, neighbor: [{neighbors}]}}]}}")
}

/// With labels for three sets of 64 bits.
fn neighbor(n: u8) -> String {
    format!("{{address: @{n}, encapsulation: [{{bitstring-length: 64, label: {n}00, max-si: 2}}]}}")
}

fn shortest() -> BitStringLength {
    BitStringLength::all().next().unwrap()
}

impl Core {
    /// The branches of a flow from PE 1 to these PEs, each with its BFR-id.
    fn impose(&mut self, length: BitStringLength, entropy: u32, bfers: &[(u8, u16)]) -> Vec<Branch> {
        let bfr = |&(n, id): &(u8, u16)| Bfr {
            sub_domain: SUB_DOMAIN,
            id,
            prefix: self.address(n),
        };
        let imposition = Imposition::Bier(BierImposition {
            bfir: bfr(&(1, 1)),
            length,
            upstream_label: VPN_LABEL,
            entropy,
            bfers: bfers.iter().map(bfr).collect(),
        });
        self.pe(1).acquire(&imposition);
        self.branches(1, &imposition)
    }

    /// PE 1 learns what a PE announces, from a BGP neighbour.
    fn announce(&mut self, n: u8, speaker: u8) {
        let (prefix, speaker, tlvs) = (self.address(n), self.address(speaker), self.pes[&n].bier.own_tlvs());
        self.pe(1).bier.set_prefix(prefix, speaker, Some(tlvs));
    }

    fn unreachable(&self) -> usize {
        self.pes[&1].status().bier.unwrap()[0].unreachable.len()
    }
}

/// The neighbour, its label and the bits.
fn read(branch: &Branch) -> (u8, u32, Vec<u16>) {
    let top = Popped::read(&branch.header).unwrap();
    let packet = Packet::read(top.rest, shortest()).unwrap();
    (
        branch.next_hop[0],
        top.label,
        (0..64).filter(|&bit| packet.has_bit(bit)).collect(),
    )
}

#[test]
fn there_is_one_copy_for_each_neighbor_and_set() {
    let mut core = Core::new(Family::Ipv4, &bier("NUMBER", &[8, 9].map(neighbor).join(", ")));
    for (bfer, hop) in [(2, 8), (3, 8), (4, 8), (5, 9), (6, 9)] {
        core.route(1, bfer, &[hop]);
    }
    let branches = core.impose(shortest(), 0, &[(2, 2), (3, 64), (4, 65), (5, 5), (6, 193), (7, 7)]);
    let copies: Vec<_> = branches.iter().map(read).collect();
    assert_eq!(copies, [(8, 800, vec![1, 63]), (8, 801, vec![0]), (9, 900, vec![4])]);
    assert_eq!((branches[0].mtu, core.unreachable()), (1500 - 24, 2));
}

#[test]
fn the_entropy_picks_one_of_the_equal_paths_for_all_bfers() {
    let mut core = Core::new(Family::Ipv6, &bier("NUMBER", &[8, 9].map(neighbor).join(", ")));
    core.route(1, 2, &[8, 9]);
    core.route(1, 3, &[8, 9]);
    for (entropy, expected) in [(10, (8, 800, vec![1, 2])), (11, (9, 900, vec![1, 2]))] {
        let branches = core.impose(shortest(), entropy, &[(2, 2), (3, 3)]);
        assert_eq!(Vec::from_iter(branches.iter().map(read)), [expected]);
    }
}

#[test]
fn labels_from_bgp_are_not_sent_to_a_router_in_between_nor_for_a_duplicate_id() {
    let mut core = Core::new(Family::Ipv4, &bier("NUMBER", ""));
    core.announce(2, 9);
    assert_eq!(core.impose(shortest(), 0, &[(2, 2)]).len(), 1);
    core.route(1, 2, &[8]);
    assert_eq!(
        (core.impose(shortest(), 0, &[(2, 2)]).len(), core.unreachable()),
        (0, 1)
    );
    core.route(1, 2, &[2]);
    core.reload(3, &bier("2", ""));
    core.announce(3, 3);
    assert!(core.impose(shortest(), 0, &[(2, 2)]).is_empty());
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn each_bfer_gets_one_copy_with_any_length_and_id(
        (family, code) in (any_family(), 1..=7u8),
        ids in prop::collection::btree_set(2..=2048u16, 2),
        wanted in prop::sample::subsequence(vec![2u8, 3], 0..=2),
    ) {
        let mut core = Core::new(family, &bier("NUMBER", ""));
        let ids: BTreeMap<_, _> = [2, 3].into_iter().zip(ids).collect();
        for (&n, id) in &ids {
            core.reload(n, &bier(&id.to_string(), ""));
            core.announce(n, n);
        }
        let bfers: Vec<_> = wanted.iter().map(|n| (*n, ids[n])).collect();
        let branches = core.impose(BitStringLength::from_code(code).unwrap(), 0, &bfers);
        let tunnel_id = ProviderTunnelId::Bier { sub_domain: SUB_DOMAIN, bfir_id: 1, upstream_label: VPN_LABEL };
        let expected: Vec<_> = wanted.iter().map(|&n| (core.address(n), tunnel_id)).collect();
        prop_assert_eq!(core.lan.carry(&branches), expected);
    }
}
