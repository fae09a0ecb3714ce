//! Joins a cluster: checks its format and key, takes a name, and reads the shared rows.

use std::{
    fs::{self, DirBuilder},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use super::{
    Cluster, ClusterWriter, View,
    layout::{self, Node, PeerToken, Seal, Site},
    presence::Presence,
    restores::Restores,
};
use crate::{
    cluster::{
        clock::Clock,
        etcd::{Compare, Etcd, Op},
    },
    store::{Error, FIRST_FORMAT, FORMAT_VERSION, create_private, database, key_file::KeyFile},
};

/// For etcd to come up, or for the lease of a node of this name to run out.
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// What a node needs to join a cluster.
pub struct Options {
    pub etcd: Box<dyn Etcd>,
    pub clock: Box<dyn Clock>,
    pub node: String,
    pub key_file: Option<PathBuf>,
    pub lease_time: Duration,
    pub site: Site,
    pub state_dir: PathBuf,
}

impl Options {
    /// Reads the key file, as a start would.
    pub fn rehearse(&self) -> Result<(), Error> {
        self.seal().map(drop)
    }

    fn seal(&self) -> Result<Seal, Error> {
        let read = |path: &PathBuf| {
            KeyFile::read(path)?.ok_or_else(|| Error::MissingKeyFile(path.clone()))
        };
        self.key_file.as_ref().map(read).transpose().map(Seal)
    }
}

impl ClusterWriter {
    /// `wake` is called whenever the writer may have work to do.
    pub(crate) fn join(
        options: Options,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let seal = options.seal()?;
        if seal.0.is_none() {
            tracing::warn!("there is no cluster.key_file, so keys lie in etcd unencrypted");
        }
        let folder = options.state_dir.join("nodes").join(&options.node);
        let created = DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder);
        created.map_err(Error::io(&folder))?;
        let folder_lock = database::lock(&folder)?;
        let node = Node {
            instance: instance(&folder.join("instance"))?,
            run: rand::random(),
            token: PeerToken::from(random_name()),
            site: options.site,
            keeps_calls: true,
            version: env!("CARGO_PKG_VERSION").into(),
            format: FORMAT_VERSION,
            ..Node::default()
        };
        let sentinel = folder.join("witness");
        let restores = Restores::open(&sentinel).map_err(Error::io(&sentinel))?;
        let cluster = Arc::new(Cluster {
            token: node.token.clone(),
            etcd: options.etcd,
            clock: options.clock,
            seal,
            lease_time: options.lease_time,
            view: View::new(&options.node).into(),
            name: options.node,
            watcher: Default::default(),
            presence: Presence {
                wanted: node.clone(),
                ..Presence::default()
            }
            .into(),
            published: None.into(),
            applied: 0.into(),
            has_applied: Default::default(),
            fault: None.into(),
            restores: restores.into(),
            surveys: Default::default(),
            space_use: Default::default(),
            has_lost_writes: false.into(),
            wake: Box::new(wake),
        });
        let deadline = cluster.clock.now() + options.lease_time.min(TIMEOUT) + TIMEOUT;
        let enter = || {
            cluster.check_format(options.key_file.as_deref())?;
            cluster.check_history()?;
            cluster.register(true)
        };
        while let Err(error) = enter() {
            if !matches!(
                error,
                Error::Etcd(_) | Error::Denied(_) | Error::NameTaken(_)
            ) || cluster.clock.now() > deadline
            {
                return Err(error);
            }
            cluster.clock.sleep(RETRY_PAUSE);
        }
        let writer = Self::new(cluster.clone(), node, folder_lock);
        let heartbeat = cluster.clone();
        let no_thread = |error| Error::Etcd(format!("cannot start a thread for it: {error}"));
        thread::Builder::new()
            .name("etcd-lease".into())
            .spawn(|| heartbeat.run_heartbeat())
            .map_err(no_thread)?;
        let gauge = cluster.clone();
        thread::Builder::new()
            .name("etcd-space".into())
            .spawn(|| gauge.watch_space())
            .map_err(no_thread)?;
        cluster.restart_watch(true).map_err(no_thread)?;
        // A snapshot of a million keys takes a while, so this waits for as long as etcd answers.
        while cluster.watcher.await_revision(1, TIMEOUT).is_err() {
            cluster.contact().ok_or(Error::OutOfContact)?;
        }
        Ok(writer)
    }
}

impl Cluster {
    /// The first node to come sets the format and the key.
    fn check_format(&self, key_file: Option<&Path>) -> Result<(), Error> {
        let first = [
            Op::put(layout::FORMAT, layout::json(&FIRST_FORMAT)),
            Op::put(
                layout::KEY_CHECK,
                self.seal.close(layout::KEY_CHECK, true, &[]),
            ),
        ];
        self.etcd
            .transact(&[Compare::At(layout::FORMAT.into(), 0)], &first)?;
        let get = |key| Ok::<_, Error>(self.etcd.get(key, self.etcd.timeout())?.0.value);
        let format = serde_json::from_slice(&get(layout::FORMAT)?);
        if !matches!(format, Ok(FIRST_FORMAT..=FORMAT_VERSION)) {
            return Err(Error::Mismatch("its format is not this release's"));
        }
        let check = get(layout::KEY_CHECK)?;
        match (key_file, check.is_empty()) {
            (None, false) => Err(Error::Mismatch("it is sealed; set cluster.key_file")),
            (Some(_), true) => Err(Error::Mismatch("it was set up without cluster.key_file")),
            (Some(path), _) if self.seal.open(layout::KEY_CHECK, true, check).is_none() => {
                Err(Error::WrongKeyFile(path.into()))
            }
            _ => Ok(()),
        }
    }
}

fn random_name() -> String {
    hex::encode(rand::random::<[u8; 24]>())
}

fn instance(path: &Path) -> Result<String, Error> {
    if !path.exists() {
        create_private(path, &random_name()).map_err(Error::io(path))?;
    }
    fs::read_to_string(path).map_err(Error::io(path))
}
