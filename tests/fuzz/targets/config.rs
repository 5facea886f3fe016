//! The configuration file.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd_config::Config;

fuzz_target!(|bytes: &[u8]| {
    match Config::parse("file", bytes) {
        Ok(config) => {
            let again = Config::parse("canonical", config.json.as_bytes()).expect("the canonical form loads");
            let tree = |config: &Config| config.json.parse::<serde_json::Value>().unwrap();
            assert_eq!(tree(&again), tree(&config));
        }
        Err(error) => {
            assert!(!error.faults.is_empty());
            assert!(
                error
                    .faults
                    .iter()
                    .all(|fault| !fault.in_file("file").contains(char::is_control))
            );
        }
    }
});
