//! The real binary, as a child process.

use std::{
    fs::{self, File},
    net::Ipv4Addr,
    path::PathBuf,
    process::{Child, Command, Output},
};

use mcx_gateway::internal::client::Client;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::eventually;

pub(crate) const TOKEN: &str = "the-test-token";

pub(crate) fn command(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcx-gateway"));
    command.args(args).env_clear();
    command
}

/// The exit code, standard output and standard error.
pub(crate) fn run(args: &[&str]) -> (i32, String, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = command(args).output().unwrap();
    (
        status.code().unwrap(),
        String::from_utf8(stdout).unwrap(),
        String::from_utf8(stderr).unwrap(),
    )
}

/// A loopback address that no other test has, so that its ports stay free across a restart.
pub(crate) fn own_address() -> Ipv4Addr {
    Ipv4Addr::new(
        127,
        rand::random_range(1..255),
        rand::random(),
        rand::random_range(1..255),
    )
}

pub(crate) struct Process {
    pub folder: TempDir,
    pub ip: Ipv4Addr,
    child: Option<Child>,
}

impl Process {
    /// `settings` are lines like `limits.max_calls = 1`, and then any tables.
    pub(crate) fn new(settings: &str) -> Self {
        let process = Self {
            folder: tempfile::tempdir().unwrap(),
            ip: own_address(),
            child: None,
        };
        process.configure(settings);
        process
    }

    pub(crate) fn start(settings: &str) -> (Self, Client) {
        let mut process = Self::new(settings);
        let api = process.launch();
        (process, api)
    }

    pub(crate) fn configure(&self, settings: &str) {
        let defaults = [
            ("api.listen", format!("{}:8470", self.ip)),
            ("api.token", TOKEN.into()),
            ("network.bind", self.ip.to_string()),
            ("state.dir", "state".into()),
        ];
        let defaults = defaults
            .iter()
            .filter(|(key, _)| !settings.contains(&format!("{key} ")))
            .map(|(key, value)| format!("{key} = \"{value}\"\n"));
        fs::write(
            self.path("gateway.toml"),
            defaults.collect::<String>() + settings,
        )
        .unwrap();
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn launch(&mut self) -> Client {
        self.launch_with(self.command())
    }

    pub(crate) fn command(&self) -> Command {
        command(&[
            "run",
            "--config",
            self.path("gateway.toml").to_str().unwrap(),
        ])
    }

    pub(crate) fn launch_with(&mut self, mut command: Command) -> Client {
        self.child = Some(
            command
                .stderr(File::create(self.path("log")).unwrap())
                .spawn()
                .unwrap(),
        );
        eventually("the daemon is ready", || {
            assert!(
                self.child.as_mut().unwrap().try_wait().unwrap().is_none(),
                "{}",
                self.log()
            );
            // Not the end of "already".
            self.log().contains(" ready") || self.log().contains("\"ready\"")
        });
        Client::with_token(&format!("http://{}:8470", self.ip), TOKEN).unwrap()
    }

    /// What a start that must fail says.
    pub(crate) fn refusal_to_start(&self) -> String {
        let mut child = self
            .command()
            .stderr(File::create(self.path("refusal")).unwrap())
            .spawn()
            .unwrap();
        let said = || fs::read_to_string(self.path("refusal")).unwrap();
        eventually("the start ends", || {
            child.try_wait().unwrap().is_some() || said().contains("ready")
        });
        let _ = child.kill();
        assert!(
            matches!(child.wait().unwrap().code(), Some(1 | 2)),
            "{}",
            said()
        );
        said()
    }

    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().unwrap())
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Returns the line that says how it went.
    pub(crate) fn reload(&self, settings: &str) -> String {
        let verdicts = || {
            self.log()
                .lines()
                .filter(|line| {
                    line.contains("configuration reloaded") || line.contains("reload refused")
                })
                .map(str::to_owned)
                .collect::<Vec<_>>()
        };
        let before = verdicts().len();
        self.configure(settings);
        self.signal(Signal::HUP);
        eventually("the reload is done", || verdicts().len() > before);
        verdicts().remove(before)
    }

    /// The exit code, once it has ended.
    pub(crate) fn wait(&mut self) -> Option<i32> {
        eventually("the daemon ends", || {
            self.child.as_mut().unwrap().try_wait().unwrap().is_some()
        });
        self.child.take().unwrap().wait().unwrap().code()
    }

    pub(crate) fn end(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.wait()
    }

    pub(crate) fn crash_and_restart(&mut self) -> Client {
        self.end(Signal::KILL);
        self.launch()
    }

    /// Returns when a checkpoint that began after this call is on disk.
    pub(crate) fn await_checkpoint(&self, api: &Client) {
        // Expiry is part of the same commit.
        api.put(
            "/v1/calls/probe",
            &serde_json::json!({"role": "controlling", "idle_timeout_s": 1}),
        )
        .unwrap();
        eventually("the probe expires", || api.get("/v1/calls/probe").is_err());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
