//! The name that a buffer or texture carries into errors, events and debug tools.

use std::fmt;
use std::sync::Arc;

#[derive(Clone, Debug, Default)]
pub(crate) struct Label(Option<Arc<str>>);

impl Label {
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
