//! Tests on a virtual clock, which see only what a caller sees.

mod acknowledgements;
mod allocation;
mod audio_ssrc;
mod contention;
mod control;
mod fields;
mod general;
mod harness;
mod participant;
mod partners;
mod release13;
mod restart;
mod several_talkers;
mod simulation;
mod temporary_group;
