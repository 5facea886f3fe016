//! A RESTCONF request: its path and query on the first line, and then its body.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd::restconf::edit::Edit;
use mcastd::restconf::patch::YangPatch;
use mcastd::restconf::query::Parameters;
use mcastd::restconf::resource::{self, Resource};
use mcastd::restconf::{Path, action, change};
use serde_json::{Value, json};

fuzz_target!(|request: &str| {
    let (line, body) = request.split_once('\n').unwrap_or((request, ""));
    let (path, query) = line.split_once('?').unwrap_or((line, ""));
    let target = match Resource::parse(path).or_else(|_| Resource::parse(&format!("/restconf/data/{path}"))) {
        Ok(Resource::Data(_, target)) => target,
        Ok(_) => return,
        Err(error) => return assert!(error.errors()["error"][0]["error-tag"].is_string()),
    };
    assert_eq!(Path::parse(&target.to_string()).unwrap(), target);

    let Ok(parameters) = Parameters::parse(query) else {
        return;
    };
    let again = || Parameters::parse(query).unwrap();
    let _ = parameters.into_retrieval(target.node());
    let _ = resource::api(again());
    let place = again().into_place().unwrap_or_default();

    let body = body.as_bytes();
    let _ = action::clear_groups(&target, body);
    let mut edits = YangPatch::parse(body)
        .and_then(|patch| patch.edits(&target))
        .unwrap_or_default();
    edits.extend(Edit::post(&target, body, place.clone()));
    edits.extend(Edit::put(target.clone(), body, place));
    edits.extend(Edit::plain_patch(target.clone(), body));
    edits.extend(Edit::delete(target));
    let mut tree = json!({});
    for edit in edits {
        let mut edited = tree.clone();
        if edit.apply(&mut edited).is_ok() {
            assert_changes_lead_there(tree, &edited);
            tree = edited;
        }
    }
});

fn assert_changes_lead_there(mut tree: Value, goal: &Value) {
    for change in change::between(&tree.clone(), goal) {
        change.apply(&mut tree);
    }
    assert_eq!(change::between(&tree, goal), []);
}
