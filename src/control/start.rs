//! Starts a gateway from its state folder.

use std::{
    io,
    net::{IpAddr, UdpSocket},
    path::PathBuf,
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

use tokio::sync::{broadcast, watch};

use super::{
    Error, Gateway, GrantObserver, Settings, State,
    backend::Backend,
    event::{audit::AuditLog, dispatcher::EventDispatcher},
    handle::Shared,
    spec::Declared,
    thread::{Control, Job},
};
use crate::{
    cluster::node::Node,
    media::Stats,
    net::{self, EventQueue, Worker, WorkerHandle},
    store::{self, RestoreSignal, Store},
};

/// Far more than the API's connections can have waiting.
const JOB_QUEUE: usize = 16_384;
/// A subscriber that falls this far behind is told what it missed.
const NOTICE_BACKLOG: usize = 8192;

pub struct Launch {
    pub settings: Settings,
    pub declared: Declared,
    /// The store has been restored, as a [`RestoreSignal`] also says. Every stored hop gets a new
    /// SSRC, and every stored key a new permutation and is put in doubt.
    pub renew_ssrcs: bool,
    pub on_grant: GrantObserver,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{table}.bind: this host cannot bind {address}: {source}")]
    Bind {
        table: String,
        address: IpAddr,
        source: io::Error,
    },
    #[error("state.audit_file: cannot open {}: {source}", path.display())]
    Audit { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("cannot resume what is stored, and have changed nothing: {0}")]
    Resume(Error),
    /// What the configuration file declares cannot be set up.
    #[error(transparent)]
    Declared(Error),
    #[error("cannot migrate: {0}")]
    Migration(Error),
    #[error("cannot start a thread: {0}")]
    Thread(#[from] io::Error),
}

impl Launch {
    pub fn start(self) -> Result<Gateway, StartError> {
        let settings = self.settings;
        for interface in settings.network.all_interfaces() {
            for &address in interface.bind {
                UdpSocket::bind((address, 0)).map_err(|source| StartError::Bind {
                    table: interface.table(),
                    address,
                    source,
                })?;
            }
        }
        if let Err(error) = net::raise_descriptor_limit() {
            tracing::warn!(%error, "cannot raise the limit on open files");
        }
        let files = &settings.state;
        let signal = RestoreSignal::find(&files.dir)?;
        let is_restored = self.renew_ssrcs || signal.is_some();
        let now = net::now();
        let (jobs, queue) = mpsc::sync_channel(JOB_QUEUE);
        let mut state = State::with_sockets(settings.clone(), now);
        let (mut store, cluster): (Box<dyn Backend>, _) = match &settings.cluster {
            Some(cluster) => {
                let jobs = jobs.clone();
                // If the queue is full, the control thread is awake.
                let wake = move || _ = jobs.try_send(Job::Wake);
                let node = Node::join(&settings, cluster, &mut state, is_restored, wake)?;
                let cluster = node.cluster();
                (Box::new(node), Some(cluster))
            }
            None => {
                let (store, contents, gap) =
                    Store::open(&files.dir, &files.key_path(), now.unix_millis())?;
                state
                    .restore(contents, gap, is_restored)
                    .map_err(|error| match error.kind {
                        super::ErrorKind::Storage => store.damaged(error.detail).into(),
                        _ => StartError::Resume(error),
                    })?;
                (Box::new(store), None)
            }
        };
        let audit =
            AuditLog::open(files.audit_file.as_deref()).map_err(|source| StartError::Audit {
                path: files.audit_file.clone().unwrap_or_default(),
                source,
            })?;

        let events = Arc::new(EventQueue::default());
        let stats: Vec<Arc<Stats>> = (0..settings.network.workers)
            .map(|_| Arc::default())
            .collect();
        let spawn = |(number, stats): (usize, &Arc<Stats>)| {
            WorkerHandle::spawn(
                number,
                settings.network.worker_nice,
                Worker::new(settings.pipeline_limits(), stats.clone(), events.clone())?,
            )
        };
        let workers: Vec<_> = stats
            .iter()
            .enumerate()
            .map(spawn)
            .collect::<io::Result<_>>()?;
        let heartbeats = workers.iter().map(WorkerHandle::heartbeat).collect();
        let subscribers = broadcast::Sender::new(NOTICE_BACKLOG);
        let mut control = Control {
            state,
            workers,
            stats: stats.clone(),
            audit,
            subscribers: subscribers.clone(),
            committed_at: Instant::now(),
            store_is_failing: false,
            probes_store: false,
            checkpoints_lost: false,
            activity: 0,
            changes: 1,
        };
        store.begin(&mut control, self.declared)?;
        if is_restored {
            tracing::warn!(
                "the state has been restored; replace every key, and repeat the revocations since the backup"
            );
        }
        if let Some(signal) = signal {
            signal.remove()?;
        }

        let refills = jobs.clone();
        let dispatcher = EventDispatcher {
            subscribers: subscribers.clone(),
            on_grant: self.on_grant,
            // If the queue is full, the next maintenance reserves them.
            on_index_low: Box::new(move || _ = refills.try_send(Job::ReserveIndexes)),
        };
        thread::Builder::new()
            .name("events".into())
            .spawn(move || {
                // The workers hold the other references.
                while Arc::strong_count(&events) > 1 {
                    events
                        .pop(Duration::from_millis(500))
                        .into_iter()
                        .for_each(|event| dispatcher.handle(event));
                }
            })?;
        let control = thread::Builder::new()
            .name("control".into())
            .spawn(move || control.run(store, &queue))?;
        Ok(Gateway(Arc::new(Shared {
            jobs,
            control: Mutex::new(Some(control)),
            heartbeats,
            stats,
            subscribers,
            cluster,
            drain_deadline: watch::Sender::new(None),
        })))
    }
}
