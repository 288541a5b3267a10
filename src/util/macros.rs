//! Macros for builder methods and for profiler spans.

/// Defines a setter for each field. `name: some Type` is for a field of `Option<Type>`.
macro_rules! setters {
    () => {};
    ($field:ident: some $type:ty, $($rest:tt)*) => {
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = Some($field);
            self
        }
        setters!($($rest)*);
    };
    ($field:ident: $type:ty, $($rest:tt)*) => {
        #[doc = concat!("Sets [`", stringify!($field), "`](field@Self::", stringify!($field), ").")]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $field;
            self
        }
        setters!($($rest)*);
    };
}

/// `span!("name", field = value, ..)` opens a `tracing` span that lasts to the end of the enclosing
/// block. Without the `tracing` feature, the macro does nothing.
///
/// A subscriber is user code, so no span may start or end under the state's lock.
macro_rules! span {
    ($($span:tt)+) => {
        #[cfg(feature = "tracing")]
        let _span = tracing::info_span!(target: "vkstage", $($span)+).entered();
    };
}
