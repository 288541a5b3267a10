//! The loader: its bytes, its queues, its failures, and the budget that a streamer goes by.

mod budget;
mod contents;
mod failures;
mod queues;

use std::fs::File;
use std::sync::mpsc;

use vkstage::*;

use crate::support::*;

/// Small enough that a few hundred kibibytes go round its staging several times.
pub fn small_cap_loader() -> LoaderDescriptor {
    LoaderDescriptor::default().staging_cap(64 * KIB)
}

/// A file with no name, which goes when it is closed.
fn file_of(bytes: &[u8]) -> File {
    let mut file = tempfile::tempfile().unwrap();
    std::io::Write::write_all(&mut file, bytes).unwrap();
    file
}

fn load(loader: &Loader, size: u64, source: LoadSource) -> Load<Buffer> {
    loader.load_buffer(&BufferDescriptor::new(size, Usage::COPY_SRC).label("rock"), source).unwrap()
}

pub fn load_pattern(loader: &Loader, seed: u64, size: u64) -> Load<Buffer> {
    load(loader, size, LoadSource::slice(pattern(seed, size)))
}

/// A load that has written `first` bytes, and goes on when the sender is dropped.
pub fn load_and_pause(loader: &Loader, first: u64, size: u64) -> (Load<Buffer>, mpsc::Sender<()>) {
    let ((arrive, arrived), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let source = LoadSource::with(move |writer| {
        writer.write(&pattern(1, first))?;
        arrive.send(()).unwrap();
        let _ = resumed.recv();
        writer.write(&pattern(1, size)[first as usize..])
    });
    let load = load(loader, size, source);
    arrived.recv().unwrap();
    (load, resume)
}
