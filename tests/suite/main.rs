//! Tests of the whole gateway, in one binary so that it is linked once.

mod daemon;
mod pipeline;
mod released;
mod support;
mod vectors;
