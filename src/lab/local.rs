//! A whole gateway inside this process, on loopback, with a temporary state folder.

use std::path::Path;

use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::Error;
use crate::{
    client::Client,
    config::{Config, Source},
    daemon::{self, Daemon},
};

pub struct LocalGateway {
    pub client: Client,
    pub token: String,
    /// `None` only while it is dropped.
    daemon: Option<Daemon>,
    runtime: Runtime,
    folder: TempDir,
}

impl LocalGateway {
    /// `settings` is the text of a configuration file. Its API address, token and state folder
    /// are chosen here.
    pub fn start(settings: &str) -> Result<Self, Error> {
        let (folder, token) = (
            tempfile::tempdir()?,
            hex::encode(rand::random::<[u8; 12]>()),
        );
        let fixed = [
            ("MCX_API_LISTEN", "127.0.0.1:0"),
            ("MCX_API_TOKEN", &token),
            ("MCX_STATE_DIR", "state"),
        ];
        let source = Source::new(
            Some(&folder.path().join("gateway.toml")),
            settings,
            fixed.map(|(name, value)| (name.into(), value.into())),
        );
        let config =
            Config::from_source(&source).map_err(|error| Error::Input(error.to_string()))?;
        let runtime = daemon::runtime()?;
        let daemon = runtime.block_on(Daemon::start(config, false))?;
        Ok(Self {
            client: Client::with_token(&daemon.url(), &token)?,
            token,
            daemon: Some(daemon),
            runtime,
            folder,
        })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn daemon(&self) -> Option<&Daemon> {
        self.daemon.as_ref()
    }
}

impl Drop for LocalGateway {
    fn drop(&mut self) {
        if let Some(daemon) = self.daemon.take() {
            self.runtime.block_on(daemon.stop());
        }
    }
}
