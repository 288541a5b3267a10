//! The name that a buffer or texture carries into errors, events and debug tools.

use std::fmt;
use std::sync::Arc;

/// An optional name, which is cheap to clone. `Display` gives the name in quotes, or "(no label)".
#[derive(Clone, Debug, Default)]
pub(crate) struct Label(Option<Arc<str>>);

impl Label {
    /// The label for an event or an allocation that concerns no particular resource.
    pub const NONE: &'static Self = &Self(None);

    pub fn new(text: Option<&str>) -> Self {
        Self(text.map(Arc::from))
    }

    pub fn get(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.get() {
            Some(text) => write!(f, "{text:?}"),
            None => f.write_str(crate::error::NO_LABEL),
        }
    }
}
