//! What the API shows of the tables. Nothing here changes them.

pub(super) mod counts;
pub(super) mod hop_list;
pub(super) mod overview;
pub(super) mod page;
