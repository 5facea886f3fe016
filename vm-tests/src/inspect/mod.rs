//! What the daemon says about itself, and what other programs say about that.

mod diagnosis;
mod schema;
mod scrape;
mod tree;
mod tshark;

pub use self::diagnosis::{Diagnosis, expect_no_problem, expect_problem, run_remedy};
pub use self::schema::{assert_valid, assert_valid_by_library};
pub use self::scrape::{METRICS_PORT, Scrape, http_get, with_metrics};
pub use self::tree::{Tree, assert_has, counter, entries, entry, expect_counter, expect_refusal, keys};
pub use self::tshark::tshark;
