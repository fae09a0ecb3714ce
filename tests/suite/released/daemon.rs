//! This build's binary under a release's configuration. The only file here that uses `support`.

use std::{fs, net::Ipv4Addr, path::PathBuf};

use rustix::process::Signal;
use serde_json::Value;
use ureq::{Agent, Body, http};

use super::Release;
use crate::support::{Process, TOKEN};
pub(super) use crate::support::{eventually, run};

pub(super) struct Daemon {
    process: Process,
    url: String,
}

impl Daemon {
    /// It binds a loopback address of its own, so the stored ports are free whatever else runs.
    pub(super) fn configure(release: &Release) -> Self {
        let process = Process::new("");
        // No KMS listens there either.
        let kms = format!("https://{}", process.ip);
        let settings = release.text("gateway.toml");
        let settings = settings.replace("https://127.0.0.1", &kms);
        let folder = format!("ca_file = \"{}/", release.0.display());
        let settings = settings.replace("ca_file = \"", &folder);
        process.configure(&format!("state.audit_file = \"audit.jsonl\"\n{settings}"));
        Self {
            process,
            url: String::new(),
        }
    }

    /// Copies the release's state folder into place, and returns where it is.
    pub(super) fn copy_state(&self, release: &Release) -> PathBuf {
        let folder = self.process.path("state");
        fs::create_dir(&folder).unwrap();
        for name in ["state.key", "commits"] {
            fs::copy(release.path("state").join(name), folder.join(name)).unwrap();
        }
        let packed = fs::read(release.path("state/state.redb.zlib")).unwrap();
        let database = miniz_oxide::inflate::decompress_to_vec_zlib(&packed).unwrap();
        fs::write(folder.join("state.redb"), database).unwrap();
        folder
    }

    pub(super) fn start(&mut self) {
        self.url = self.process.launch().url().to_owned();
    }

    pub(super) fn stop(&mut self) {
        assert_eq!(self.process.end(Signal::TERM), Some(0));
    }

    pub(super) fn ip(&self) -> Ipv4Addr {
        self.process.ip
    }

    pub(super) fn audit_log(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.process.path("audit.jsonl")).unwrap();
        let entries = text.lines().map(|line| serde_json::from_str(line).unwrap());
        entries.collect()
    }

    /// Returns as soon as the head of the reply is there, whatever its status.
    pub(super) fn send(&self, method: &str, path: &str, body: &str) -> http::Response<Body> {
        let config = Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false);
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.url))
            .header("authorization", format!("Bearer {TOKEN}"))
            .header("content-type", "application/json");
        Agent::from(config.build())
            .run(request.body(body).unwrap())
            .unwrap()
    }

    /// The body of a reply that must be a success.
    pub(super) fn text(&self, method: &str, path: &str, body: &str) -> String {
        let mut response = self.send(method, path, body);
        let text = response.body_mut().read_to_string().unwrap();
        assert!(response.status().is_success(), "{method} {path}: {text}");
        text
    }

    pub(super) fn get(&self, path: &str) -> Value {
        serde_json::from_str(&self.text("GET", path, "")).unwrap()
    }

    pub(super) fn put(&self, path: &str, body: &Value) -> Value {
        serde_json::from_str(&self.text("PUT", path, &body.to_string())).unwrap()
    }
}
