//! Spans for a profiler, round whatever can make a frame late.

/// `span!("name", field = value, ..)` lasts to the end of its block. Without the `tracing` feature it
/// is nothing. A subscriber is user code, so no span may start or end under the state's lock.
macro_rules! span {
    ($($span:tt)+) => {
        #[cfg(feature = "tracing")]
        let _span = tracing::info_span!(target: "vkstage", $($span)+).entered();
    };
}
