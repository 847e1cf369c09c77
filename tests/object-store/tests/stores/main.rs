//! Tests the async API against real object stores, on tokio.

#[path = "../../../model/mod.rs"]
mod model;
#[allow(dead_code, reason = "only the fixtures are needed")]
#[path = "../../../suite/support/mod.rs"]
mod support;

mod http;
mod throttled;
