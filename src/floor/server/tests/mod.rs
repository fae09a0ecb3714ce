//! Tests on a virtual clock, which see only what a caller sees.

mod allocation;
mod contention;
mod control;
mod fields;
mod general;
mod harness;
mod participant;
mod restart;
mod several_talkers;
mod simulation;
