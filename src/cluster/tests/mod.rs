//! Whole nodes through takeovers, lost replies, races and restores.

mod harness;
mod lost_replies;
mod races;
mod restores;
mod takeovers;
