//! What the control thread needs of a store, and how the embedded one provides it.

use super::{StartError, State, spec::Declared, thread::Control};
use crate::store::{self, Store};

pub(crate) trait Backend: Send {
    /// The most changes that go into one commit.
    fn batch_size(&self) -> usize;

    /// Brings a control thread that has not yet run up to what is stored and declared.
    fn begin(&mut self, control: &mut Control, declared: Declared) -> Result<(), StartError>;

    /// Makes the state's changes durable, or takes them back.
    fn commit(&mut self, control: &mut Control) -> Result<(), store::Error>;

    /// Follows the commit of a round of checkpoints.
    fn flush(&mut self, _directory: &mut State) {}

    /// Runs between batches.
    fn poll(&mut self, _control: &mut Control) {}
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
