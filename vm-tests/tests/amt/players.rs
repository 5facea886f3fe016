//! ffmpeg and VLC at both ends of a tunnel, with the command lines of docs/amt.md. `make player-test` runs these.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::prelude::*;

/// Under emulation, each of these programs takes a while to start.
const PLAYER_PATIENCE: Duration = Duration::from_secs(180);
const ENOUGH_BYTES: u64 = 300_000;

/// The first line of the manual's shell examples that starts so and has that text.
fn documented(start: &str, text: &str) -> String {
    let manual = fs::read_to_string(workspace_root().join("docs/amt.md")).unwrap();
    manual
        .lines()
        .find(|line| line.starts_with(start) && line.contains(text))
        .expect(start)
        .to_owned()
}

/// VLC refuses to run as root.
fn spawn(host: &Host, folder: &Path, line: &str) -> Process {
    let mut command = Command::new("setpriv");
    command.args([
        "--reuid=65534",
        "--regid=65534",
        "--clear-groups",
        "sh",
        "-c",
        &format!("exec {line}"),
    ]);
    Process::spawn(host, command.current_dir(folder).env("HOME", folder))
}

fn expect_picture(sender: &str, receiver: &str) {
    let net = Internet::build();
    let folder = tempfile::tempdir_in("/run").unwrap();
    fs::set_permissions(folder.path(), fs::Permissions::from_mode(0o777)).unwrap();
    let [film, recording] = ["film.ts", "recording.ts"].map(|name| folder.path().join(name));
    let make_film = format!(
        "ffmpeg -f lavfi -i testsrc=s=320x240:d=10 -c:v mpeg2video -q:v 1 -g 5 {}",
        film.display()
    );
    net.relay.run("sh", &["-c", &make_film]);
    let address = Internet::relay_address(Family::Ipv4, 1);
    let _relay = net.start_relay(RelayConfig::new(&[address]));
    let _gateway = net.start_gateway(GatewayConfig::fixed(address));
    net.relay.run("sh", &["-c", &documented("ip address add", "amtr0")]);
    net.relay.run("sh", &["-c", &documented("ip route", "amtr0")]);
    net.gateway.run("sh", &["-c", &documented("ip route", "amt0")]);

    let _sender = spawn(&net.relay, folder.path(), sender);
    let receiver = spawn(&net.gateway, folder.path(), receiver);
    let has_enough = || {
        fs::metadata(&recording)
            .is_ok_and(|file| file.len() > ENOUGH_BYTES)
            .then_some(())
    };
    wait_up_to(PLAYER_PATIENCE, "the recording grows", has_enough);
    drop(receiver);
    let count = "-v quiet -count_frames -select_streams v -show_entries stream=nb_read_frames -of default=nw=1:nk=1";
    let frames = net
        .gateway
        .run("sh", &["-c", &format!("ffprobe {count} {}", recording.display())]);
    assert!(
        frames.lines().next().unwrap().parse::<u32>().unwrap() >= 25,
        "{frames} frames can be decoded"
    );
}

#[apply(scenario)]
fn ffmpeg_with_its_default_size_reaches_ffmpeg() {
    expect_picture(&documented("ffmpeg", "film.ts"), &documented("ffmpeg", "recording.ts"));
}

#[apply(scenario)]
fn ffmpeg_reaches_vlc() {
    expect_picture(
        &documented("ffmpeg", "film.ts"),
        &documented("cvlc udp://", "recording.ts"),
    );
}

#[apply(scenario)]
fn vlc_reaches_ffmpeg() {
    expect_picture(&documented("cvlc", "film.ts"), &documented("ffmpeg", "recording.ts"));
}

#[apply(scenario)]
fn vlc_reaches_vlc() {
    expect_picture(
        &documented("cvlc", "film.ts"),
        &documented("cvlc udp://", "recording.ts"),
    );
}
