//! igmpproxy.conf.
#![no_main]

use libfuzzer_sys::fuzz_target;
use mcastd_config::Config;

fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let yaml = match mcastd::cli::import::igmpproxy(&text, &[]) {
        Ok(imported) => imported.yaml,
        Err(fault) => {
            assert!(!fault.in_file("file").contains(char::is_control));
            return;
        }
    };
    assert!(!yaml.contains(|character: char| character.is_control() && character != '\n'));
    // No word of the file gets out of its scalar or its comment.
    let config = Config::parse("imported", yaml.as_bytes()).unwrap();
    assert_eq!(
        (config.queriers.len(), config.proxies.len(), config.metrics),
        (1, 1, None)
    );
    let words: Vec<_> = text
        .lines()
        .flat_map(|line| line.split('#').next().unwrap().split_whitespace())
        .collect();
    for name in &config.interface_names {
        assert!(
            words
                .windows(2)
                .any(|pair| pair[0] == "phyint" && pair[1].starts_with(name)),
            "{name:?} is no phyint"
        );
    }
});
