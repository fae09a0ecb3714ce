//! The configuration file, as `check` reads it.
#![no_main]

use mcx_gateway::internal::{
    config::{Config, Source},
    text,
};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(text) = text::decode(data) else { return };
    // Some settings name files to read, and the fuzzer is to stay out of this host's.
    if text.contains(['/', '\\']) {
        return;
    }
    let source = Source::new(Some("/nonexistent/gateway.toml".as_ref()), &text, []);
    if let Ok(Err(error)) = Config::from_source(&source).map(|config| config.rehearse()) {
        source.locate(&error);
    }
});
