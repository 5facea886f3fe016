//! Lets go of the code that only reading a configuration needs, which is over a megabyte.
//!
//! The pages stay in the page cache, as the first that a box short of memory gives up. What runs again comes back with a
//! minor fault.
#![allow(unsafe_code)]

use std::ops::Range;

pub(super) fn release_code() {
    let smaps = std::fs::read("/proc/self/smaps").unwrap_or_default();
    for range in unchanged_file_mappings(&String::from_utf8_lossy(&smaps)) {
        // SAFETY: the range is a read-only mapping of a file and has no page of its own, so it reads the same afterwards.
        // The daemon unmaps no file, so it is still that. A failure only leaves the pages where they are.
        unsafe { libc::madvise(range.start as *mut libc::c_void, range.len(), libc::MADV_DONTNEED) };
    }
}

/// Leaves out what differs from its file: relocated data, and code with a debugger's breakpoints.
fn unchanged_file_mappings(smaps: &str) -> Vec<Range<usize>> {
    let address = |digits| usize::from_str_radix(digits, 16).ok();
    let (mut unchanged, mut candidate) = (Vec::new(), None);
    for line in smaps.lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["Anonymous:" | "Swap:", size, _] if size != "0" => candidate = None,
            ["VmFlags:", ..] => unchanged.extend(candidate.take()),
            [range, "r--p" | "r-xp", _offset, _device, inode, ..] if inode != "0" => {
                candidate = range.split_once('-').and_then(|(start, end)| Some(address(start)?..address(end)?));
            }
            _ => {}
        }
    }
    unchanged
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(64))]
        #[test]
        fn only_what_equals_its_file_is_released(
            mappings in prop::collection::vec((select(&["r--p", "r-xp", "rw-p", "r--s"][..]), 0..3, 0..2, 0..2), 0..20),
        ) {
            let (mut smaps, mut expected) = (String::new(), Vec::new());
            for ((mode, inode, anonymous, swapped), start) in mappings.into_iter().zip((4096..).step_by(4096)) {
                let end = start + 4096;
                smaps += &format!("{start:x}-{end:x} {mode} 00000000 fe:00 {inode}   /my files/mcastd (deleted)\n");
                smaps += &format!("Rss: 4 kB\nAnonymous:  {anonymous} kB\nSwap: {swapped} kB\nVmFlags: rd mr mw me\n");
                if ["r--p", "r-xp"].contains(&mode) && inode != 0 && anonymous + swapped == 0 {
                    expected.push(start..end);
                }
            }
            prop_assert_eq!(unchanged_file_mappings(&smaps), expected);
        }
    }

    #[test]
    fn this_kernel_shows_code_as_unchanged_and_relocated_data_as_changed() {
        static RELOCATED: &str = "a pointer";
        let mappings = unchanged_file_mappings(&std::fs::read_to_string("/proc/self/smaps").unwrap());
        let is_released = |address: usize| mappings.iter().any(|range| range.contains(&address));
        assert!(is_released(release_code as *const () as usize));
        assert!(!is_released(&raw const RELOCATED as usize));
    }
}
