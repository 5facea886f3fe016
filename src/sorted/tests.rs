//! The map and the set beside the standard ones.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use proptest::prelude::*;

use super::{SortedMap, SortedSet};
use crate::testing::seeded;

/// Few enough to be met again, and enough for many chunks.
const KEYS: u16 = 600;

#[derive(Clone, Debug)]
enum Step {
    Insert(u16),
    Count(u16),
    Remove(u16),
    PopFirst,
    Thin(u16),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        300 => (0..KEYS).prop_map(Step::Insert),
        200 => (0..KEYS).prop_map(Step::Count),
        150 => (0..KEYS).prop_map(Step::Remove),
        50 => Just(Step::PopFirst),
        1 => (0..KEYS).prop_map(Step::Thin),
    ]
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn the_map_does_what_a_b_tree_does(steps in prop::collection::vec(step(), 0..2000)) {
        let mut map = SortedMap::new();
        let mut model = BTreeMap::new();
        for (value, step) in (0..).zip(steps) {
            match step {
                Step::Insert(key) => prop_assert_eq!(map.insert(key, value), model.insert(key, value)),
                Step::Count(key) => {
                    *map.entry(key).or_default() += 1;
                    *model.entry(key).or_default() += 1;
                }
                Step::Remove(key) => prop_assert_eq!(map.remove(&key), model.remove(&key)),
                Step::PopFirst => prop_assert_eq!(map.pop_first(), model.pop_first()),
                Step::Thin(from) => {
                    let keep = |key: &u16, _: &mut u32| !(from..from + 200).contains(key);
                    map.retain(keep);
                    model.retain(keep);
                    let removed: Vec<_> = model.extract_if(.., |key, _| key % 9 == 0).collect();
                    prop_assert_eq!(map.remove_if(|key, _| key % 9 == 0), removed);
                }
            }
            prop_assert_eq!(map.len(), model.len());
        }
        for key in 0..KEYS {
            prop_assert_eq!(map.get(&key), model.get(&key));
            prop_assert!(map.range(key..key + 70).eq(model.range(key..key + 70)));
            prop_assert!(map.before(&key).take(70).eq(model.range(..key).rev().take(70)));
            let after = (Bound::Excluded(key), Bound::Included(key + 3));
            prop_assert!(map.range(after).eq(model.range(after)));
        }
        prop_assert!(map.iter_mut().eq(model.iter_mut()));
        prop_assert_eq!(&map, &model.clone().into_iter().rev().collect());
        let text = serde_json::to_string(&model).unwrap();
        prop_assert_eq!(&serde_json::to_string(&map).unwrap(), &text);
        prop_assert_eq!(&serde_json::from_str::<SortedMap<_, _>>(&text).unwrap(), &map);
        prop_assert!(map.into_iter().eq(model));
    }

    #[test]
    fn the_set_does_too(changes in prop::collection::vec((0..KEYS, any::<bool>()), 0..1000)) {
        let mut set = SortedSet::new();
        let mut model = BTreeSet::new();
        for (member, is_added) in changes {
            if is_added {
                prop_assert_eq!(set.insert(member), model.insert(member));
            } else {
                prop_assert_eq!(set.remove(&member), model.remove(&member));
            }
            prop_assert_eq!(set.first(), model.first());
        }
        prop_assert!(set.into_iter().eq(model));
    }
}
