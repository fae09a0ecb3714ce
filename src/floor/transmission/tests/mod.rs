//! The server on a virtual clock. The tests follow the rows of the standard's state tables.

mod commands;
mod general;
mod harness;
mod participant;
mod reception;
mod restart;
mod simulation;
