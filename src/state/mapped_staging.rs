//! Staging outside the ring: for buffers mapped at creation, writes in encoders, and reads.

use super::staging_wait::StagingWait;
use super::{Holder, Patience, Shared, State};
use crate::error::Result;
use crate::label::Label;
use crate::memory::{Purpose, Request, Span};
use crate::upload::Staging;

impl Shared {
    /// Allocates cached staging outside the ring, and gives it to `keep` under the same lock.
    ///
    /// Staging for the user goes past the cap once all earlier work has finished, since other
    /// threads may never stop writing. The library's own does only if the user holds all the rest.
    pub fn with_mapped_staging<T>(
        &self,
        size: u64,
        holder: Holder,
        patience: Patience,
        mut keep: impl FnMut(&mut State, Span) -> Result<T>,
    ) -> Result<T> {
        let request = Request::new(size, Purpose::MappedStaging, Label::NONE);
        let mut wait = StagingWait::new(self, patience);
        let (mut earlier_work, mut is_waiting_read) = (None, false);
        let result = self.retry_if_out_of_memory(|| {
            loop {
                let mut state = self.lock()?;
                let earlier = *earlier_work.get_or_insert(state.staging.last_use);
                let is_worth_waiting = |state: &State| match holder {
                    Holder::User => earlier > state.reclaimed,
                    Holder::Library => state.staging.is_draining(state.reclaimed),
                };
                if let Some(span) = state.allocate_staging(&request, is_worth_waiting)? {
                    return keep(&mut state, span);
                }
                if holder == Holder::Library && patience == Patience::Wait && !is_waiting_read {
                    is_waiting_read = true;
                    state.staging.reads_waiting += 1;
                }
                wait.until_something_returns(state)?;
            }
        });
        if is_waiting_read {
            self.lock_even_if_lost().staging.reads_waiting -= 1;
            self.memory_returned();
        }
        result
    }

    /// How much of a read to bring back at a time.
    pub fn readback_piece_size(&self) -> u64 {
        Staging::chunk_size(self.options.staging_cap)
    }
}

impl State {
    fn allocate_staging(
        &mut self,
        request: &Request<'_>,
        is_worth_waiting: impl Fn(&Self) -> bool,
    ) -> Result<Option<Span>> {
        if let Some(span) = self.reuse(request)? {
            return Ok(Some(span));
        }
        let growth = self.memory.growth_for(request);
        if !self.staging.make_budget(&mut self.memory, &mut self.record, growth)
            && is_worth_waiting(self)
        {
            return Ok(None);
        }
        self.memory.allocate(request, &mut self.record).map(Some)
    }
}
