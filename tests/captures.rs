//! Real IGMP and MLD traffic decodes as tcpdump reads it.
//!
//! The captures are from the Tcpdump Group's test suite, and are not part of this project.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use mcastd::wire::gmp::{Message, Packet, Query};
use mcastd_config::{Family, Version};

const PCAP_HEADER_LEN: usize = 24;
const FRAME_HEADER_LEN: usize = 16;
const ETHERNET_HEADER_LEN: usize = 14;

fn frames(pcap: &[u8]) -> Vec<&[u8]> {
    let is_big_endian = pcap[0] == 0xa1;
    let mut rest = &pcap[PCAP_HEADER_LEN..];
    let mut frames = Vec::new();
    while let Some(header) = rest.split_off(..FRAME_HEADER_LEN) {
        let field = header[8..12].try_into().unwrap();
        let length = if is_big_endian {
            u32::from_be_bytes(field)
        } else {
            u32::from_le_bytes(field)
        };
        frames.push(rest.split_off(..length as usize).unwrap());
    }
    frames
}

/// tcpdump's text for each frame.
fn tcpdump(path: &Path) -> Vec<String> {
    let output = Command::new("tcpdump")
        .args(["-nn", "-vv", "-tt", "-r", "-"])
        .stdin(std::fs::File::open(path).unwrap())
        .output();
    let mut frames = Vec::<String>::new();
    for line in String::from_utf8_lossy(&output.expect("tcpdump is not installed").stdout).lines() {
        match frames.last_mut() {
            Some(frame) if !line.starts_with(|first: char| first.is_ascii_digit()) => *frame += line,
            _ => frames.push(line.to_owned()),
        }
    }
    frames
}

fn igmp_query(query: &Query) -> String {
    let time = query.max_response;
    let shown = match query.version {
        _ if time == Duration::from_secs(10) => None,
        Version::V2 => Some((time.as_millis() / 100).to_string()),
        _ if time.as_secs() < 60 => Some(format!("{:.1}s", time.as_secs_f32())),
        _ => Some(format!("{}m{}s", time.as_secs() / 60, time.as_secs() % 60)),
    };
    let time = shown.map(|time| format!(" [max resp time {time}]")).unwrap_or_default();
    let group = query.group.map(|group| format!(" [gaddr {group}]")).unwrap_or_default();
    format!("igmp query v{}{time}{group}", query.version as u8)
}

/// How tcpdump's text for this packet has to end.
fn wording(packet: &Packet) -> String {
    let family = packet.header.family();
    match (family, &packet.message) {
        (_, Message::Report(records)) => {
            let mut text = format!(
                "{}, {} group record(s)",
                family.pick("igmp v3 report", "report v2"),
                records.len()
            );
            for record in records {
                let kind = ["is_in", "is_ex", "to_in", "to_ex", "allow", "block"][record.kind as usize - 1];
                let sources: String = record.sources.iter().map(|source| format!(" {source}")).collect();
                text += &format!(" [gaddr {} {kind} {{{sources} }}]", record.group);
            }
            text
        }
        (Family::Ipv4, Message::Query(query)) => igmp_query(query),
        (Family::Ipv4, Message::OlderReport { version, group }) => format!("igmp v{} report {group}", *version as u8),
        (Family::Ipv4, Message::Leave { group }) => format!("igmp leave {group}"),
        (Family::Ipv6, Message::Query(query)) => format!(
            "query v2 [max resp delay={}] [gaddr {} robustness={} qqi={}]",
            query.max_response.as_millis(),
            query.group.unwrap_or(family.unspecified()),
            query.robustness,
            query.interval.as_secs()
        ),
        (Family::Ipv6, Message::OlderReport { group, .. } | Message::Leave { group }) => format!("addr: {group}"),
    }
}

#[test]
fn captured_packets_decode_as_tcpdump_reads_them() {
    let Ok(folder) = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../shared/captures")
        .read_dir()
    else {
        eprintln!("skipped: the Tcpdump Group's captures are not beside the project");
        return;
    };
    let mut compared = 0;
    for path in folder.map(|entry| entry.unwrap().path()) {
        let pcap = std::fs::read(&path).unwrap();
        let texts = tcpdump(&path);
        assert_eq!(frames(&pcap).len(), texts.len(), "{}", path.display());
        for (frame, text) in frames(&pcap).into_iter().zip(texts) {
            let decoded = Packet::decode(&frame[ETHERNET_HEADER_LEN..]);
            assert_eq!(
                decoded.is_ok(),
                text.contains(": igmp ") || text.contains("multicast listener"),
                "{text}"
            );
            let Ok(packet) = decoded else { continue };
            assert!(text.ends_with(&wording(&packet)), "{text}\n{packet:?}");
            assert!(
                text.contains(&format!("{} > {}:", packet.header.source, packet.header.destination)),
                "{text}"
            );
            assert_eq!(
                packet.header.router_alert,
                text.contains("(RA)") || text.contains("rtalert"),
                "{text}"
            );
            compared += 1;
        }
    }
    assert!(compared > 50, "only {compared} packets");
}
