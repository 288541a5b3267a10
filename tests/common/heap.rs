//! A global allocator that meters each thread's use of Rust's heap. The driver has its own.
//! The benchmark uses it too.

#![allow(dead_code, reason = "each test program uses a part of this")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy)]
pub struct Heap {
    pub allocations: u64,
    pub live: isize,
    pub peak: isize,
}

// `None` outside `heap_use`, so that in the benchmark whoever allocates most does not pay most.
thread_local!(static HEAP: Cell<Option<Heap>> = const { Cell::new(None) });

/// The allocations that `code` makes, and how far it takes the heap above where it was.
pub fn heap_use(code: impl FnOnce()) -> Heap {
    start();
    code();
    stop()
}

/// Starts measuring on this thread. With [`stop`], this replaces [`heap_use`] on a thread whose
/// code a test can run callbacks in but cannot wrap.
pub fn start() {
    // parking_lot allocates its table when a thread first sleeps, which a slow driver can cause at
    // any time. Sleeping once here keeps that allocation out of the count.
    Condvar::new().wait_for(&mut Mutex::new(()).lock(), Duration::ZERO);
    HEAP.set(Some(Heap { allocations: 0, live: 0, peak: 0 }));
}

pub fn stop() -> Heap {
    HEAP.take().expect("calls of heap_use do not nest")
}

fn meter(bytes: isize) {
    let Some(Heap { allocations, live, peak }) = HEAP.get() else { return };
    let (allocations, live) = (allocations + u64::from(bytes > 0), live + bytes);
    HEAP.set(Some(Heap { allocations, live, peak: peak.max(live) }));
}

struct Metered;

#[global_allocator]
static ALLOCATOR: Metered = Metered;

// SAFETY: the system allocator does the work, and metering does not allocate.
unsafe impl GlobalAlloc for Metered {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        meter(layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    // The provided one would touch every page.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        meter(layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc_zeroed(layout) }
    }

    // Metered as if it moved, since it may.
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        meter(size as isize);
        meter(-(layout.size() as isize));
        // SAFETY: the caller's contract is the same.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        meter(-(layout.size() as isize));
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(block, layout) }
    }
}
