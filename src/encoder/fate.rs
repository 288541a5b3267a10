//! What became of a list of commands, for the reads that are in it.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::track::Serial;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Submitted(Serial),
    /// They were dropped, or their submit failed.
    Lost,
}

#[derive(Debug, Default)]
pub(crate) struct Fate {
    state: Mutex<State>,
    decided: Condvar,
}

#[derive(Debug, Default)]
struct State {
    outcome: Option<Outcome>,
    /// The futures that wait for it, each under a key of its own.
    wakers: Vec<(usize, Waker)>,
}

impl Fate {
    /// The outcome, as soon as there is one or after `timeout`.
    pub fn wait(&self, timeout: Duration) -> Option<Outcome> {
        let mut state = self.state.lock();
        if !timeout.is_zero() {
            self.decided.wait_while_for(&mut state, |state| state.outcome.is_none(), timeout);
        }
        state.outcome
    }

    /// The outcome if there is one. If not, `waker` is woken when there is.
    pub fn poll(&self, key: usize, waker: &Waker) -> Option<Outcome> {
        // Cloning and dropping a waker run user code, so neither is done under the lock.
        let waker = waker.clone();
        let mut state = self.state.lock();
        let outcome = state.outcome;
        let old = state
            .wakers
            .iter()
            .position(|it| it.0 == key)
            .map(|index| state.wakers.swap_remove(index));
        if outcome.is_none() {
            state.wakers.push((key, waker));
        }
        drop(state);
        drop(old);
        outcome
    }
}

/// Travels with the commands. Dropping it before it is told of a submit says that they are lost.
#[derive(Debug, Default)]
pub(crate) struct Messenger(pub Arc<Fate>);

impl Messenger {
    /// The first outcome stands.
    pub fn tell(&self, outcome: Outcome) {
        let mut state = self.0.state.lock();
        state.outcome.get_or_insert(outcome);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        self.0.decided.notify_all();
        wakers.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

impl Drop for Messenger {
    fn drop(&mut self) {
        self.tell(Outcome::Lost);
    }
}
