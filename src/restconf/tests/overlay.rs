//! Stored edits, and a file that changes under them.

use proptest::prelude::*;

use super::*;
use crate::restconf::change;
use crate::restconf::overlay::{Author, Overlay};
use crate::state::Standing;
use crate::testing::seeded;

fn author(user: &str) -> Author {
    Author {
        user: user.into(),
        time: "2026-12-24T12:00:00Z".into(),
    }
}

/// The file, with one text in the place of another.
fn file_with(old: &str, new: &str) -> Value {
    let mut file = Server::new().trees.written;
    let changed = Server::on(&FILE.replace(old, new)).trees.written;
    for (name, value) in changed.as_object().unwrap() {
        file[name] = value.clone();
    }
    file
}

/// Changes a leaf, a password and an order, and adds and removes an entry.
fn sample() -> (Overlay, Server) {
    let mut server = Server::new();
    let file = server.trees.written.clone();
    assert_eq!(
        server.status("PUT", &lan("/query-interval"), json!({"query-interval": 70})),
        200
    );
    assert_eq!(
        server.status("PUT", &neighbor("/password"), json!({"password": "hunter3"})),
        200
    );
    assert_eq!(server.status("POST", &format!("{ACES}?insert=first"), ace("c")), 200);
    assert_eq!(server.status("DELETE", &format!("{ACES}/ace=b"), Value::Null), 200);
    (
        Overlay::default().leading_to(&file, &server.trees.written, &author("us")),
        server,
    )
}

#[test]
fn format_1_is_read_and_a_later_or_damaged_one_is_refused() {
    let stored = include_bytes!("edits-1.json");
    assert_eq!(Overlay::decode(stored).unwrap(), sample().0);
    assert!(Overlay::decode(&stored[..stored.len() / 2]).is_err());
    let later = Overlay::decode(br#"{"format": 2, "edits": {}}"#).unwrap_err();
    assert!(later.to_string().contains("later release"));
}

#[test]
fn an_edit_overrides_is_adopted_or_is_orphaned_as_the_file_changes() {
    let (overlay, _) = sample();
    for (old, new, standing, interval) in [
        ("mrd: true", "mrd: false", Some(Standing::Applied), Some(70)),
        (
            "query-interval: 60",
            "query-interval: 80",
            Some(Standing::Overriding),
            Some(70),
        ),
        ("query-interval: 60,", "", Some(Standing::Overriding), Some(70)),
        ("query-interval: 60", "query-interval: 70", None, Some(70)),
        (
            "interface-name: lan",
            "interface-name: other",
            Some(Standing::Orphaned),
            None,
        ),
    ] {
        let file = file_with(old, new);
        let overlay = overlay.without_adopted(&file);
        let rows = overlay.rows(&file);
        let row = rows.iter().find(|row| row.path.ends_with("query-interval"));
        assert_eq!(row.map(|row| row.standing), standing, "{new}");
        let result = overlay.lay_over(&file);
        assert_eq!(
            tree::get(&result, &path(&lan("/query-interval")).0).and_then(Value::as_u64),
            interval
        );
        assert!(!format!("{rows:?}").contains("hunter"));

        // Somebody else's edit settles nothing.
        let mut edited = result.clone();
        edited["mcastd:metrics"] = json!({"port": 1});
        let later = overlay.leading_to(&file, &edited, &author("them")).rows(&file);
        let row = later.iter().find(|row| row.path.ends_with("query-interval"));
        assert_eq!(
            row.map(|row| (row.standing, row.user.as_str())),
            standing.map(|standing| (standing, "us"))
        );
    }
}

#[test]
fn what_the_file_adds_to_an_entry_that_an_edit_has_made_stays_a_disagreement() {
    let mut server = Server::new();
    let file = server.trees.written.clone();
    assert_eq!(
        server.status(
            "POST",
            LANS,
            json!({"interface": [{"interface-name": "lan2", "dscp": 1}]})
        ),
        200
    );
    let overlay = Overlay::default().leading_to(&file, &server.trees.written, &author("us"));

    let file = file_with("mrd: true}", "mrd: true}, {interface-name: lan2, mrd: false}");
    let rows = overlay
        .leading_to(&file, &overlay.lay_over(&file), &author("them"))
        .rows(&file);
    let standings: Vec<_> = rows.iter().map(|row| (row.standing, row.user.as_str())).collect();
    assert_eq!(standings, [(Standing::Applied, "us"), (Standing::Overriding, "us")]);
}

#[test]
fn nothing_stays_of_what_is_made_and_deleted_again_or_made_anew() {
    let mut server = Server::new();
    let file = server.trees.written.clone();
    let route = "/routing/control-plane-protocols/static-multicast/route=a";
    assert_eq!(
        server.status(
            "PUT",
            route,
            json!({"route": [{"name": "a", "group": "239.0.0.0/8", "from": "lan"}]})
        ),
        200
    );
    assert_eq!(server.status("DELETE", route, Value::Null), 200);
    assert_eq!(
        Overlay::default()
            .leading_to(&file, &server.trees.written, &author("us"))
            .count(),
        0
    );

    let without_lan = file_with("interface-name: lan", "interface-name: other");
    let overlay = sample().0.leading_to(&without_lan, &file, &author("us"));
    assert_eq!(
        overlay.without_adopted(&file).count(),
        0,
        "the orphan has come back to life"
    );
}

#[test]
fn a_neighbour_cannot_be_made_anew_without_its_password_file() {
    let result = Server::new().trees.written;
    let mut file = result.clone();
    tree::set(&mut file, &path(&neighbor("/password-file")), "/key".into());
    let overlay = Overlay::default().leading_to(&file, &result, &author("us"));
    assert_eq!(
        overlay.trespass_of(&author("us")),
        Some(&path(&neighbor("/password-file")))
    );
}

fn any_request() -> impl Strategy<Value = (&'static str, String, Value)> {
    let of_aces = ("[a-d]", "|\\?insert=first|\\?insert=last").prop_flat_map(|(name, query)| {
        let uri = format!("{ACES}/ace={name}");
        prop_oneof![
            Just(("PUT", format!("{uri}{query}"), ace(&name))),
            Just(("DELETE", uri, Value::Null))
        ]
    });
    let of_lans = ("lan2?", 30..33, "239.1.1.[12]").prop_flat_map(|(name, interval, group)| {
        let uri = format!("{LANS}/interface={name}");
        let entry = json!({"interface": [{"interface-name": name, "query-interval": interval, "join-group": [group]}]});
        let described = json!({"interface": [{"name": name, "description": group}]});
        prop_oneof![
            Just(("PUT", uri.clone(), entry.clone())),
            Just(("PATCH", uri.clone(), entry)),
            Just(("DELETE", uri, Value::Null)),
            Just(("PUT", format!("/interfaces/interface={name}"), described)),
            Just(("DELETE", format!("/interfaces/interface={name}"), Value::Null)),
        ]
    });
    let wholes = prop::sample::select(vec![ACES, LANS, BGP]).prop_map(|uri| ("DELETE", uri.to_owned(), Value::Null));
    prop_oneof![4 => of_aces, 4 => of_lans, 1 => wholes]
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn what_is_stored_gives_the_same_configuration_after_a_restart(requests in prop::collection::vec(any_request(), 1..10)) {
        let mut server = Server::new();
        let file = server.trees.written.clone();
        let mut overlay = Overlay::default();
        for (method, uri, body) in requests {
            server.status(method, &uri, body);
            overlay = overlay.leading_to(&file, &server.trees.written, &author("us"));

            let stored = Overlay::decode(&overlay.encode().unwrap()).unwrap().without_adopted(&file);
            prop_assert_eq!(&stored, &overlay);
            prop_assert!(stored.rows(&file).iter().all(|row| row.standing == Standing::Applied));
            let restarted = Trees::of(&Config::from_tree(&stored.lay_over(&file)).unwrap());
            prop_assert_eq!(change::between(&restarted.running, &server.trees.running), []);
            prop_assert_eq!(overlay.without_adopted(&server.trees.written).count(), 0);
        }
    }
}
