//! The long fields of a member's messages, which few members ever send.

use arrayvec::ArrayString;

use super::route::Route;

/// As many members of one worker as this can send their first such field between two refills.
const SPARES: usize = 1024;

/// What a member has said of itself, for the messages that follow.
#[derive(Debug, Default)]
pub(crate) struct Details {
    /// From its Floor Request, for the Floor Taken (6.3.4.4.2). As long as a field can be.
    pub(super) alias: Option<ArrayString<255>>,
    pub(super) route: Option<Route>,
}

/// Room that is made ahead of need, so that a message does not have to allocate it.
#[derive(Debug, Default)]
#[expect(clippy::vec_box, reason = "each is handed out as it is")]
pub(crate) struct SpareDetails(Vec<Box<Details>>);

impl SpareDetails {
    pub(crate) fn refill(&mut self) {
        self.0.resize_with(SPARES, Box::default);
    }

    /// With no spare left it allocates: that is better than losing a talker's name.
    pub(crate) fn take(&mut self) -> Box<Details> {
        self.0.pop().unwrap_or_default()
    }
}
