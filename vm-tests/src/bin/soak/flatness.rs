//! Whether a process's resources stay level.

use std::{fmt, fs};

use mcastd_vm_tests::Daemon;

/// What an allocator's high-water mark may still creep by. Any number of descriptors is a leak.
const MEMORY_TOLERANCE_KIB: u64 = 256;
const FEWEST_SAMPLES: usize = 6;

#[derive(Clone, Copy)]
pub struct Usage {
    memory_kib: u64,
    descriptors: u64,
    stored_descriptors: u64,
}

impl Usage {
    /// The memory leaves out the program's own pages, which come in as they are first used.
    pub fn of(daemon: &Daemon) -> Self {
        let folder = format!("/proc/{}", daemon.process.id());
        let status = fs::read_to_string(format!("{folder}/status")).unwrap();
        let memory = status.split_whitespace().skip_while(|&word| word != "RssAnon:").nth(1);
        Self {
            memory_kib: memory.expect("the daemon is running").parse().unwrap(),
            descriptors: fs::read_dir(format!("{folder}/fd")).unwrap().count() as u64,
            stored_descriptors: daemon.supervisor().stored_names().len() as u64,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Resource {
    name: &'static str,
    read: fn(&Usage) -> u64,
    tolerance: u64,
}

impl Resource {
    pub const ALL: [Self; 3] = [
        Self {
            name: "anonymous memory in KiB",
            read: |usage| usage.memory_kib,
            tolerance: MEMORY_TOLERANCE_KIB,
        },
        Self {
            name: "open descriptors",
            read: |usage| usage.descriptors,
            tolerance: 0,
        },
        Self {
            name: "stored descriptors",
            read: |usage| usage.stored_descriptors,
            tolerance: 0,
        },
    ];

    /// The samples are of one process, in the order of time.
    pub fn trend(self, samples: &[Usage]) -> Trend {
        assert!(
            samples.len() >= FEWEST_SAMPLES,
            "{} samples are too few; raise SOAK_SECONDS",
            samples.len()
        );
        let floor = |third: usize| {
            let start = third * samples.len() / 3;
            let end = (third + 1) * samples.len() / 3;
            samples[start..end].iter().map(self.read).min().unwrap()
        };
        Trend {
            resource: self,
            floors: [0, 1, 2].map(floor),
        }
    }
}

/// The least value in each third of the samples. A leak lifts it, and a passing peak does not.
pub struct Trend {
    resource: Resource,
    floors: [u64; 3],
}

impl Trend {
    /// In the first third, tables fill up.
    pub fn is_flat(&self) -> bool {
        self.floors[2] <= self.floors[1] + self.resource.tolerance
    }
}

impl fmt::Display for Trend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.is_flat() { "flat" } else { "GROWING" };
        write!(
            formatter,
            "{}, least in each third: {:?}, {verdict}",
            self.resource.name, self.floors
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(usage: fn(u64) -> [u64; 3]) -> [bool; 3] {
        let sample = |[memory_kib, descriptors, stored_descriptors]: [u64; 3]| Usage {
            memory_kib,
            descriptors,
            stored_descriptors,
        };
        let samples: Vec<_> = (0..90).map(usage).map(sample).collect();
        Resource::ALL.map(|resource| resource.trend(&samples).is_flat())
    }

    #[test]
    fn a_slow_leak_of_any_resource_is_found() {
        assert_eq!(verdicts(|round| [2000 + 10 * round, 20, 8]), [false, true, true]);
        assert_eq!(verdicts(|round| [2000, 20 + round / 30, 8]), [true, false, true]);
        assert_eq!(verdicts(|round| [2000, 20, 8 + round / 30]), [true, true, false]);
    }

    #[test]
    fn warming_up_and_passing_peaks_are_no_leak() {
        assert_eq!(
            verdicts(|round| [100 * round.min(30) + 900 * (round / 88), 20 + round % 2, 8]),
            [true; 3]
        );
    }
}
