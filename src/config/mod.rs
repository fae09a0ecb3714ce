//! The configuration file, and the environment variables that override it.

mod keys;
mod overrides;
mod source;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
};

pub(crate) use keys::read_keys;
use serde::Deserialize;
pub(crate) use source::ConfigError;
pub use source::Source;

use crate::{
    api::{AccessPolicy, ApiSettings, Peers},
    cluster::ClusterSettings,
    control::{
        Error, Settings, State,
        settings::{Limits, Network, StateSettings},
        spec::{BearerSpec, CallSpec, Declared, KeySpec},
    },
    key_distribution::{KeyDistribution, MikeySettings},
    net,
    ng::NgSettings,
    telemetry::{LogSettings, MetricsSettings},
};

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub api: ApiSettings,
    pub metrics: MetricsSettings,
    pub log: LogSettings,
    pub mikey: Option<MikeySettings>,
    pub ng: Option<NgSettings>,
    pub gateway: Settings,
    pub cluster: Option<ClusterSettings>,
    pub declared: Declared,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Document {
    api: ApiSettings,
    network: Network,
    state: StateSettings,
    limits: Limits,
    metrics: MetricsSettings,
    log: LogSettings,
    mikey: Option<MikeySettings>,
    ng: Option<NgSettings>,
    cluster: Option<ClusterSettings>,
    keys: BTreeMap<String, KeySpec>,
    bearers: BTreeMap<String, BearerSpec>,
    calls: BTreeMap<String, CallSpec>,
}

impl Config {
    /// Reads and validates the settings. Relative paths start at the file's folder.
    pub fn from_source(source: &Source) -> Result<Self, ConfigError> {
        let document: Document = source.deserialize()?;
        let mut config = Self::from_document(document, source.folder())
            .map_err(|error| source.locate(&error))?;
        config.declared.is_missing = source.is_blank();
        Ok(config)
    }

    /// Tries all that a start would, short of binding sockets and opening the store.
    pub fn rehearse(&self) -> Result<(), Error> {
        AccessPolicy::new(&self.api).map_err(|error| error.under(["api"]))?;
        self.mikey
            .clone()
            .map(|mikey| KeyDistribution::new(mikey, Default::default()))
            .transpose()
            .map_err(|error| error.under(["mikey"]))?;
        if let Some(cluster) = &self.cluster {
            Peers::tls(&self.api, cluster)?;
            let key_file = cluster.options(&self.gateway)?.rehearse();
            key_file.map_err(|error| Error::invalid("key_file", error).under(["cluster"]))?;
        }
        State::dry(self.gateway.clone(), net::now()).declare(self.declared.clone())
    }

    fn from_document(document: Document, folder: &Path) -> Result<Self, Error> {
        let Document {
            mut api,
            network,
            mut state,
            limits,
            metrics,
            log,
            mut mikey,
            ng,
            mut cluster,
            keys,
            bearers,
            calls,
        } = document;
        cluster
            .iter_mut()
            .for_each(|cluster| cluster.resolve_paths(folder));
        state.dir = if state.dir.as_os_str().is_empty() {
            default_state_dir()?
        } else {
            folder.join(&state.dir)
        };
        let tokens = [&mut api.token_file, &mut api.read_token_file];
        let others = [
            &mut api.tls_certificate,
            &mut api.tls_key,
            &mut api.tls_client_ca,
            &mut state.key_file,
            &mut state.audit_file,
        ];
        tokens
            .into_iter()
            .chain(others)
            .flatten()
            .for_each(|path| *path = folder.join(&path));
        mikey
            .iter_mut()
            .for_each(|mikey| mikey.resolve_paths(folder));
        api.validate().map_err(|error| error.under(["api"]))?;
        if let Some(ng) = &ng {
            ng.validate().map_err(|error| error.under(["ng"]))?;
        }
        let gateway = Settings {
            network,
            limits,
            state,
        };
        gateway.validate()?;
        if let Some(cluster) = &cluster {
            cluster
                .validate()
                .map_err(|error| error.under(["cluster"]))?;
        }
        Ok(Self {
            api,
            metrics,
            log,
            mikey,
            ng,
            gateway,
            cluster,
            declared: Declared {
                keys,
                bearers,
                calls,
                is_missing: false,
            },
        })
    }
}

/// The user's data directory, by the XDG convention.
fn default_state_dir() -> Result<PathBuf, Error> {
    let data = env::var_os("XDG_DATA_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    let data = data.or_else(|| Some(env::home_dir()?.join(".local/share")));
    let missing = || {
        Error::invalid(
            "dir",
            "there is no home directory to keep the state in; name a folder",
        )
        .under(["state"])
    };
    Ok(data.ok_or_else(missing)?.join("mcx-gateway"))
}
