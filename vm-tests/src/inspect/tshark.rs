//! Wireshark's reading of packets.

use std::fs;
use std::process::Command;

use crate::text;
use crate::wire::DATA_PORT;

/// A capture file of raw IP.
fn pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    const MAGIC: u32 = 0xa1b2_c3d4;
    const VERSION_2_4: u32 = 0x0004_0002;
    const SNAPSHOT_LENGTH: u32 = 0xffff;
    const LINKTYPE_RAW: u32 = 101;
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut file = words(&[MAGIC, VERSION_2_4, 0, 0, SNAPSHOT_LENGTH, LINKTYPE_RAW]);
    for packet in packets {
        // A time of zero, the captured length and the original length.
        let length = packet.len() as u32;
        file.extend(words(&[0, 0, length, length]));
        file.extend(packet);
    }
    file
}

/// What tshark prints with these options. It verifies checksums.
#[track_caller]
pub fn tshark(packets: &[Vec<u8>], options: &str) -> String {
    let file = tempfile::NamedTempFile::new_in("/run").unwrap();
    fs::write(&file, pcap(packets)).unwrap();
    let options =
        format!("-n -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -d udp.port=={DATA_PORT},data {options}");
    let result = Command::new("tshark")
        .arg("-r")
        .arg(file.path())
        .args(options.split_whitespace())
        .output();
    let result = result.expect("tshark is installed");
    assert!(result.status.success(), "tshark failed: {}", text(&result.stderr));
    text(&result.stdout).to_owned()
}
