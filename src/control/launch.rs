//! Starts the workers, the event thread and the control thread, on a given backend.

use std::{
    io,
    net::UdpSocket,
    sync::{Arc, Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

use tokio::sync::watch;

use super::{
    EventPublisher, Gateway, GrantObserver, Settings, StartError, State,
    backend::Backend,
    event::{audit::AuditLog, dispatcher::EventDispatcher},
    handle::Shared,
    index::CallIndex,
    spec::Declared,
    thread::{Control, Job},
};
use crate::{
    media::Stats,
    net::{self, DescriptorLimit, EventQueue, Worker, WorkerHandle},
    store::RestoreSignal,
};

/// Far more than the API's connections can have waiting.
const JOB_QUEUE: usize = 16_384;

/// What a gateway is started with.
pub struct Launch {
    pub settings: Settings,
    pub declared: Declared,
    /// The store has been restored, as a [`RestoreSignal`] also says. Every stored hop gets a new
    /// SSRC, and every stored key a new permutation and is put in doubt.
    pub renew_ssrcs: bool,
    pub on_grant: GrantObserver,
}

/// What a backend is opened with.
pub struct Opening<'a> {
    pub settings: &'a Settings,
    /// Empty. The backend fills it with what is stored.
    pub state: &'a mut State,
    pub is_restored: bool,
    /// Makes the control thread poll the backend.
    pub wake: Box<dyn Fn() + Send + Sync>,
}

impl Launch {
    pub fn start(
        self,
        open: impl FnOnce(Opening) -> Result<Box<dyn Backend>, StartError>,
    ) -> Result<Gateway, StartError> {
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
        make_room_for_ports(settings.network.ports.0.0.len());
        let files = &settings.state;
        let signal = RestoreSignal::find(&files.dir)?;
        let is_restored = self.renew_ssrcs || signal.is_some();
        let now = net::now();
        let (jobs, queue) = mpsc::sync_channel(JOB_QUEUE);
        let mut state = State::with_sockets(settings.clone(), now);
        let wakes = jobs.clone();
        let mut store = open(Opening {
            settings: &settings,
            state: &mut state,
            is_restored,
            // If the queue is full, the control thread is awake.
            wake: Box::new(move || _ = wakes.try_send(Job::Wake)),
        })?;
        let audit =
            AuditLog::open(files.audit_file.as_deref()).map_err(|source| StartError::Audit {
                path: files.audit_file.clone().unwrap_or_default(),
                source,
            })?;

        let events = Arc::new(EventQueue::default());
        let stats: Vec<Arc<Stats>> = (0..settings.network.workers)
            .map(|_| Arc::default())
            .collect();
        let network = &settings.network;
        let mut fast_paths = net::xdp::attach(&network.xdp, network.workers).into_iter();
        let spawn = |(number, stats): (usize, &Arc<Stats>)| {
            let mut worker =
                Worker::new(settings.pipeline_limits(), stats.clone(), events.clone())?;
            if let Some(fast_path) = fast_paths.next() {
                worker.use_fast_path(fast_path)?;
            }
            WorkerHandle::spawn(number, network.worker_nice, worker)
        };
        let workers: Vec<_> = stats
            .iter()
            .enumerate()
            .map(spawn)
            .collect::<io::Result<_>>()?;
        let heartbeats = workers.iter().map(WorkerHandle::heartbeat).collect();
        let index = Arc::new(CallIndex::new(&workers));
        let publisher = Arc::new(EventPublisher::new(audit));
        let mut control = Control {
            state,
            workers,
            index: index.clone(),
            stats: stats.clone(),
            events: publisher.clone(),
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
            events: publisher.clone(),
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
            index,
            heartbeats,
            stats,
            events: publisher,
            drain_deadline: watch::Sender::new(None),
        })))
    }
}

/// Raises the limit on open files, and warns if it is still too low for the whole range of ports.
fn make_room_for_ports(ports: usize) {
    if let Err(error) = net::raise_descriptor_limit() {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    let limit = DescriptorLimit::current();
    if limit.for_ports() < ports as u64 {
        tracing::warn!(
            limit = limit.0,
            reserved = limit.reserve(),
            ports,
            "the limit on open files is too low for all of network.ports; raise LimitNOFILE or ulimit -n"
        );
    }
}
