//! Whole nodes through takeovers, lost replies, races and restores.

mod full;
mod handovers;
mod harness;
mod health;
mod lost_replies;
mod races;
mod restores;
mod takeovers;
