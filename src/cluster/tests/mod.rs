//! Whole nodes through takeovers, lost replies, races and restores.

mod full;
mod handovers;
pub(super) mod harness;
mod health;
mod lost_replies;
mod pruning;
mod races;
mod restores;
mod takeovers;
mod waiting;
