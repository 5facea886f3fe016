//! A RESTCONF user's side: certificates from OpenSSL, and requests by curl.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Host, Process, eventually, text};

pub const PORT: u16 = 8443;
pub const MEDIA_TYPE: &str = "application/yang-data+json";

/// A folder with `NAME.crt` and `NAME.key` for each holder.
pub struct Certificates(TempDir);

impl Certificates {
    /// The authority `ca`, and its certificates for `server` and `admin`.
    pub fn create() -> Self {
        let certificates = Self(TempDir::new_in("/run").unwrap());
        certificates.add_authority("ca");
        for holder in ["server", "admin"] {
            certificates.issue(holder, &format!("/CN={holder}"), "ca", 30);
        }
        certificates
    }

    pub fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    #[track_caller]
    fn openssl(&self, script: &str) {
        let new = "openssl req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        let mut shell = Command::new("sh");
        let result = shell
            .args(["-ec", &format!("{new} {script}")])
            .current_dir(&self.0)
            .output()
            .unwrap();
        assert!(result.status.success(), "{}", text(&result.stderr));
    }

    pub fn add_authority(&self, name: &str) {
        self.openssl(&format!("-x509 -subj /CN={name} -keyout {name}.key -out {name}.crt"));
    }

    /// With no days, it expires within a second.
    pub fn issue(&self, holder: &str, subject: &str, authority: &str, days: u32) {
        self.openssl(&format!(
            "-subj '{subject}' -keyout {holder}.key -addext subjectAltName=IP:127.0.0.1 |
             openssl x509 -req -copy_extensions copy -CA {authority}.crt -CAkey {authority}.key -days {days} -out {holder}.crt"
        ));
    }

    /// Serves RESTCONF on the loopback, and lets `admin` do everything.
    pub fn configure(&self, config: impl Into<Value>) -> Value {
        let mut config = config.into();
        config["restconf"] = json!({
            "port": PORT,
            "certificate": self.path("server.crt"),
            "key": self.path("server.key"),
            "client-ca": self.path("ca.crt"),
        });
        config["nacm"] = json!({
            "groups": {"group": [{"name": "admins", "user-name": ["admin"]}]},
            "rule-list": [{"name": "admins", "group": ["admins"], "rule": [{"name": "all", "action": "permit"}]}],
        });
        config
    }

    pub fn user(&self, host: &Host, holder: &str) -> User {
        host.ip("link set lo up");
        User {
            host: host.clone(),
            folder: self.0.path().to_owned(),
            holder: Some(holder.to_owned()),
        }
    }
}

#[derive(Clone)]
pub struct User {
    host: Host,
    folder: PathBuf,
    holder: Option<String>,
}

#[derive(Debug)]
pub struct Reply {
    /// 0 if none came.
    pub status: u16,
    pub head: String,
    pub text: String,
}

impl Reply {
    #[track_caller]
    pub fn json(&self) -> Value {
        assert_eq!(self.header("Content-Type"), MEDIA_TYPE, "{self:?}");
        self.text.parse().unwrap()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let value = self
            .head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .find(|(key, _)| key.eq_ignore_ascii_case(name));
        value.unwrap_or_else(|| panic!("{self:?} has no {name}")).1
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }
}

impl User {
    pub fn without_certificate(self) -> Self {
        Self { holder: None, ..self }
    }

    /// `path` may also be a whole URL.
    pub fn curl(&self, path: &str) -> Command {
        let mut command = Command::new("curl");
        command.current_dir(&self.folder);
        command.args([
            "--silent",
            "--globoff",
            "--no-buffer",
            "--noproxy",
            "*",
            "--cacert",
            "ca.crt",
        ]);
        if let Some(holder) = &self.holder {
            command.args(["--cert", &format!("{holder}.crt"), "--key", &format!("{holder}.key")]);
        }
        let origin = format!("https://127.0.0.1:{PORT}");
        command.arg(format!("{origin}{}", path.trim_start_matches(&origin)));
        command
    }

    /// With further arguments for curl.
    pub fn request(&self, path: &str, arguments: &[&str]) -> Reply {
        let mut command = self.curl(path);
        command.args(["--include", "--header", "Expect:"]).args(arguments);
        let output = self.host.inside(|| command.output()).unwrap().stdout;
        let (head, body) = text(&output).split_once("\r\n\r\n").unwrap_or_default();
        Reply {
            status: head.split(' ').nth(1).map_or(0, |status| status.parse().unwrap()),
            head: head.to_owned(),
            text: body.to_owned(),
        }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.request(path, &[])
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Value {
        self.get(path).expect(200).json()
    }

    pub fn send(&self, method: &str, path: &str, body: &Value) -> Reply {
        self.send_with(method, path, body, &format!("Content-Type: {MEDIA_TYPE}"))
    }

    /// Each line of `headers` is one.
    pub fn send_with(&self, method: &str, path: &str, body: &Value, headers: &str) -> Reply {
        let body = body.to_string();
        let mut arguments = vec!["--request", method, "--data-binary", &body];
        arguments.extend(headers.lines().flat_map(|header| ["--header", header]));
        self.request(path, &arguments)
    }

    pub fn delete(&self, path: &str) -> Reply {
        self.request(path, &["--request", "DELETE"])
    }

    /// Looks the event stream up, and follows it.
    #[track_caller]
    pub fn subscribe(&self) -> Process {
        let streams = self.read("/restconf/data/ietf-restconf-monitoring:restconf-state/streams");
        let location = &streams["ietf-restconf-monitoring:streams"]["stream"][0]["access"][0]["location"];
        self.follow(location.as_str().unwrap())
    }

    /// The process's log is what the stream has brought.
    #[track_caller]
    pub fn follow(&self, location: &str) -> Process {
        let mut command = self.curl(location);
        command.args(["--header", "Accept: text/event-stream", "--output", "/proc/self/fd/2"]);
        let reader = Process::spawn(&self.host, &mut command);
        eventually("the stream begins", || reader.log().starts_with(':'));
        reader
    }
}
