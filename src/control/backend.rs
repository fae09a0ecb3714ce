//! What the control plane needs of a store, and how the embedded one provides it.

use super::{ErrorKind, Opening, StartError, State, spec::Declared, thread::Control};
use crate::{
    net,
    store::{self, Store},
};

/// Where changes are made durable: the embedded store, or a node of a cluster.
pub trait Backend: Send {
    /// The most changes that go into one commit.
    fn batch_size(&self) -> usize;

    /// Brings a control thread that has not yet run up to what is stored and declared.
    fn begin(&mut self, control: &mut Control, declared: Declared) -> Result<(), StartError>;

    /// Makes the state's changes durable, or takes them back.
    fn commit(&mut self, control: &mut Control) -> Result<(), store::Error>;

    /// Follows the commit of a round of checkpoints.
    fn flush(&mut self, _state: &mut State) {}

    /// Follows the commit of the last checkpoints before a stop.
    fn flush_last(&mut self, _state: &mut State) {}

    /// Runs between batches.
    fn poll(&mut self, _control: &mut Control) {}
}

/// Which node has which call and bearer.
pub(crate) trait Ownership: Send + Sync {
    /// This node's name. A standalone gateway has none.
    fn node_name(&self) -> Option<&str>;

    /// Whether the store gives the call to any node.
    fn has_call(&self, call: &str) -> bool;

    /// How many calls the store gives to this node. It may not have read them all yet.
    fn own_call_count(&self) -> usize;

    /// The node that sends on a bearer, unless it is this one.
    fn other_holder_of(&self, bearer: &str) -> Option<String>;

    /// Whether this node only stands by for another, and so takes no new call.
    fn is_standby(&self) -> bool;

    /// Whether other nodes write to the same store.
    fn is_shared(&self) -> bool {
        self.node_name().is_some()
    }
}

/// The ownership of a gateway that shares nothing.
pub(super) struct Standalone;

impl Ownership for Standalone {
    fn node_name(&self) -> Option<&str> {
        None
    }

    fn has_call(&self, _: &str) -> bool {
        false
    }

    fn own_call_count(&self) -> usize {
        0
    }

    fn other_holder_of(&self, _: &str) -> Option<String> {
        None
    }

    fn is_standby(&self) -> bool {
        false
    }
}

/// Opens the store in the state folder, and restores what it holds.
pub fn open_embedded(opening: Opening) -> Result<Box<dyn Backend>, StartError> {
    let files = &opening.settings.state;
    let now = net::now().unix_millis();
    let (store, contents, downtime) = Store::open(&files.dir, &files.key_path(), now)?;
    let restored = opening
        .state
        .restore(contents, downtime, opening.is_restored);
    restored.map_err(|error| match error.kind {
        ErrorKind::Storage => store.damaged(error.detail).into(),
        _ => StartError::Resume(error),
    })?;
    Ok(Box::new(store))
}

impl Backend for Store {
    /// More would only delay the first of them.
    fn batch_size(&self) -> usize {
        256
    }

    fn begin(&mut self, control: &mut Control, declared: Declared) -> Result<(), StartError> {
        control.declare(declared)?;
        control.commit_to(self)?;
        control.deliver().map_err(StartError::Resume)
    }

    fn commit(&mut self, control: &mut Control) -> Result<(), store::Error> {
        control.commit_to(self)
    }
}
