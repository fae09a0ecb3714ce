//! Floor commands and live status while the control thread waits for its store.

use std::sync::mpsc;

use mcx_gateway::internal::{
    control::{
        Backend, Control, Error, ErrorKind, Gateway, Launch, Settings, StartError, open_embedded,
        spec::Declared,
    },
    media::FloorCommand,
    store,
};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{sync::oneshot, task::JoinHandle};

/// Holds up one commit: says that it has begun, and waits until the other channel is dropped.
type Hold = (oneshot::Sender<()>, mpsc::Receiver<()>);

/// The embedded store, with commits that a test can hold up.
struct HeldStore {
    store: Box<dyn Backend>,
    holds: mpsc::Receiver<Hold>,
}

impl Backend for HeldStore {
    fn batch_size(&self) -> usize {
        self.store.batch_size()
    }

    fn begin(&mut self, control: &mut Control, declared: Declared) -> Result<(), StartError> {
        self.store.begin(control, declared)
    }

    fn commit(&mut self, control: &mut Control) -> Result<(), store::Error> {
        if let Ok((begun, released)) = self.holds.try_recv() {
            begun.send(()).unwrap();
            released.recv().unwrap_err();
        }
        self.store.commit(control)
    }
}

struct Fixture {
    gateway: Gateway,
    holds: mpsc::Sender<Hold>,
    folder: TempDir,
}

impl Fixture {
    /// A gateway of two workers with the calls "fire" and "police".
    async fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = Settings::default();
        settings.network.bind = vec![[127, 0, 0, 1].into()];
        settings.network.workers = 2;
        settings.state.dir = folder.path().join("state");
        settings.state.audit_file = Some(folder.path().join("audit"));
        let launch = Launch {
            settings,
            declared: Declared::default(),
            renew_ssrcs: false,
            on_grant: Box::new(|_, _| {}),
        };
        let (holds, received) = mpsc::channel();
        let gateway = launch.start(|opening| {
            Ok(Box::new(HeldStore {
                store: open_embedded(opening)?,
                holds: received,
            }))
        });
        let gateway = gateway.unwrap();
        for name in ["fire", "police"] {
            let leg =
                json!({"peer": {"media": "127.0.0.1:9", "floor": "127.0.0.1:9", "clear": true}});
            let call = json!({"role": "controlling", "legs": {"alice": leg, "bob": leg}});
            let call = serde_json::from_value(call).unwrap();
            let put = gateway.change("test", move |state| state.put_call(name, call));
            put.await.unwrap();
        }
        Self {
            gateway,
            holds,
            folder,
        }
    }

    /// Deletes a call, and returns once the commit is blocked. Dropping the sender lets it go on.
    async fn hold_deletion(
        &self,
        call: &'static str,
    ) -> (mpsc::Sender<()>, JoinHandle<Result<(), Error>>) {
        let (begun, has_begun) = oneshot::channel();
        let (release, released) = mpsc::channel();
        let gateway = self.gateway.clone();
        let holds = self.holds.clone();
        let deletion = tokio::spawn(async move {
            let delete = gateway.change("test", move |state| {
                holds.send((begun, released)).unwrap();
                state.delete_call(call)
            });
            delete.await
        });
        has_begun.await.unwrap();
        (release, deletion)
    }

    async fn grant(&self, call: &str, leg: &str) -> Result<(), Error> {
        let command = FloorCommand::Grant(leg.into());
        self.gateway
            .command_floor("dispatcher".into(), call, command)
            .await
    }

    fn last_audit_entry(&self) -> Value {
        let log = std::fs::read_to_string(self.folder.path().join("audit")).unwrap();
        serde_json::from_str(log.lines().last().unwrap()).unwrap()
    }
}

#[tokio::test]
async fn a_grant_is_answered_and_audited_while_a_commit_is_blocked() {
    let fixture = Fixture::start().await;
    let (release, deletion) = fixture.hold_deletion("police").await;

    // The deletion is not durable yet, so its call is served too.
    for call in ["fire", "police"] {
        fixture.grant(call, "bob").await.unwrap();
        let floor = fixture
            .gateway
            .run_on_worker(call, move |pipeline, _, _| Ok(pipeline.floor_status(call)?));
        assert_eq!(&*floor.await.unwrap().talkers[0].leg, "bob");
        let entry = fixture.last_audit_entry();
        assert_eq!(
            [&entry["type"], &entry["call"], &entry["leg"], &entry["by"]],
            ["order.grant", call, "bob", "dispatcher"]
        );
    }
    let refusal = fixture.grant("fire", "nobody").await.unwrap_err();
    assert_eq!(refusal.kind, ErrorKind::Invalid);
    assert_eq!(fixture.last_audit_entry()["leg"], "bob");
    assert!(!deletion.is_finished());

    drop(release);
    deletion.await.unwrap().unwrap();
    assert!(fixture.gateway.runs_call("fire"));
    assert!(!fixture.gateway.runs_call("police"));
    assert_eq!(
        fixture.grant("police", "bob").await,
        Err(Error::not_found("call", "police"))
    );
}

#[tokio::test]
async fn a_command_for_a_call_that_has_left_its_worker_is_answered_by_the_control_thread() {
    let fixture = Fixture::start().await;
    let (release, deletion) = fixture.hold_deletion("fire").await;
    // As in a handover, the worker drops the call before the index does.
    let abandon = fixture.gateway.run_on_worker("fire", |pipeline, now, _| {
        pipeline.abandon("fire", now);
        Ok(())
    });
    abandon.await.unwrap();
    assert!(fixture.gateway.runs_call("fire"));

    let (grant, ()) = tokio::join!(biased; fixture.grant("fire", "bob"), async { drop(release) });
    assert_eq!(grant, Err(Error::not_found("call", "fire")));
    deletion.await.unwrap().unwrap();
}

#[tokio::test]
async fn subscribers_share_one_encoding_of_an_event() {
    let fixture = Fixture::start().await;
    let mut subscribers = [fixture.gateway.subscribe(), fixture.gateway.subscribe()];
    fixture.grant("fire", "bob").await.unwrap();
    let first = subscribers[0].recv().await.unwrap().encoded();
    let second = subscribers[1].recv().await.unwrap().encoded();
    assert!(first.starts_with(b"event: ") && first.ends_with(b"}\n\n"));
    assert_eq!(first.as_ptr(), second.as_ptr());
}
