//! Paths and queries.

use mcastd_config::schema;
use proptest::prelude::*;

use super::*;
use crate::restconf::Step;
use crate::restconf::resource::Resource;
use crate::testing::seeded;

fn status_of(uri: &str) -> u16 {
    let (path, query) = uri.split_once('?').unwrap_or((uri, ""));
    let retrieval = || match Resource::parse(path)? {
        Resource::Data(_, target) => Ok(Parameters::parse(query)?.into_retrieval(target.node()).map(drop)?),
        _ => Ok(()),
    };
    retrieval().map_or_else(|error: Error| error.status(), |()| 200)
}

#[test]
fn what_names_nothing_is_404_and_what_is_malformed_400() {
    for (uri, status) in [
        (
            "/restconf/ds/ietf-datastores%3Arunning/ietf-interfaces%3Ainterfaces/",
            200,
        ),
        (
            "/restconf/data/interfaces/interface=a%2Cb?depth=unbounded&fields=ipv4(enabled;address/ip);name",
            200,
        ),
        ("/restconf/database", 404),
        ("/restconf/ds/ietf-datastores:candidate", 404),
        ("/restconf/data/ietf-ip:interfaces", 404),
        ("/restconf/yang/../mcastd.yang", 404),
        ("/restconf/data/interfaces/interface=a,b", 400),
        ("/restconf/data/interfaces/interface/name", 400),
        ("/restconf/data/interfaces=a", 400),
        ("/restconf/data/interfaces/interface=%ff", 400),
        ("/restconf/data/interfaces/interface=100%", 400),
        ("/restconf/data?depth=0", 400),
        ("/restconf/data?depth=65536", 400),
        ("/restconf/data?depth=1&depth=1", 400),
        ("/restconf/data?Depth=1", 400),
        ("/restconf/data?insert=first", 400),
        ("/restconf/data?fields=interfaces(", 400),
        ("/restconf/data?fields=nothing", 400),
    ] {
        assert_eq!(status_of(uri), status, "{uri}");
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn any_path_reads_back_the_same(turns in prop::collection::vec((any::<prop::sample::Index>(), ".{0,4}"), 0..9)) {
        let mut path = Path::default();
        for (turn, key) in turns {
            if path.node().children.is_empty() || path.is_whole_list() {
                break;
            }
            let node = turn.get(&path.node().children);
            path.0.push(Step { node, keys: vec![key; node.key_leaves().len()] });
        }
        prop_assert_eq!(Path::parse(&path.to_string()).unwrap(), path);
    }

    #[test]
    fn any_request_line_gets_a_verdict(uri in "/restconf/data(/interfaces|/interface|[/=,%:?&;()é2]|fields=|depth=|name){0,12}") {
        prop_assert!([200, 400, 404].contains(&status_of(&uri)));
    }

    #[test]
    fn fields_mean_the_same_nested_or_spelt_out(leaves in prop::collection::vec("name|type|ipv4/enabled|ipv4", 1..5)) {
        let parse = |text: String| crate::restconf::fields::Fields::parse(schema::root(), &text).unwrap();
        let spelt_out: Vec<_> = leaves.iter().map(|leaf| format!("interfaces/interface/{leaf}")).collect();
        prop_assert_eq!(parse(format!("interfaces(interface({}))", leaves.join(";"))), parse(spelt_out.join(";")));
    }
}
