//! Submission numbers, and the queue that keeps things until a submission has finished.

use std::collections::VecDeque;

/// A submission's number, and the value that it signals on the timeline semaphore.
///
/// The first is 1, so serial 0 stands for "never used" and is always complete.
pub(crate) type Serial = u64;

/// Things that are kept until a submission has finished, in the order of their serials.
///
/// The GPU finishes submissions in order, so whatever can be released is always at the front.
#[derive(Debug)]
pub(crate) struct SerialQueue<T>(VecDeque<(Serial, T)>);

impl<T> Default for SerialQueue<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> SerialQueue<T> {
    /// Keeps `item` until `serial` completes. Serials may be pushed in any order.
    pub fn push(&mut self, serial: Serial, item: T) {
        self.0.insert(self.index_after(serial), (serial, item));
    }

    /// The item that was last pushed for `serial`, for a caller that can merge another into it.
    pub fn last_for(&mut self, serial: Serial) -> Option<&mut T> {
        let (found, item) = self.0.get_mut(self.index_after(serial).checked_sub(1)?)?;
        (*found == serial).then_some(item)
    }

    /// Removes the oldest item, if its serial is `completed` or earlier.
    pub fn pop_completed(&mut self, completed: Serial) -> Option<T> {
        self.first_serial().filter(|&first| first <= completed)?;
        self.0.pop_front().map(|(_, item)| item)
    }

    pub fn first_serial(&self) -> Option<Serial> {
        self.0.front().map(|(serial, _)| *serial)
    }

    pub fn last_serial(&self) -> Option<Serial> {
        self.0.back().map(|(serial, _)| *serial)
    }

    /// Every item with its serial, oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &(Serial, T)> {
        self.0.iter()
    }

    fn index_after(&self, serial: Serial) -> usize {
        self.0.partition_point(|(other, _)| *other <= serial)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_out_by_serial_and_then_in_the_order_pushed() {
        let mut queue = SerialQueue::default();
        [(2, 'a'), (1, 'b'), (4, 'c'), (2, 'd')].into_iter().for_each(|it| queue.push(it.0, it.1));
        assert_eq!((queue.last_for(2).copied(), queue.last_for(3).copied()), (Some('d'), None));
        assert_eq!(String::from_iter(std::iter::from_fn(|| queue.pop_completed(3))), "bad");
        assert_eq!((queue.first_serial(), queue.last_serial()), (Some(4), Some(4)));
    }
}
