//! Running a load's source, piece by piece.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::desk::{Desk, Route};
use super::load::{Resource, Ticket};
use super::parcel::{Cargo, Part, Piece};
use super::source::LoadSource;
use super::staging::Staging;
use crate::api::buffer::Buffer;
use crate::api::texture::Texture;
use crate::error::{Error, Result, error};
use crate::operations::{Pieces, Writer};
use crate::texels::TexelOrder;
use crate::types::{BufferDescriptor, TextureDescriptor};
use crate::util::{Range, WORD};
use crate::vulkan::HostPtr;

/// A write in place stops this often, to report its progress and see if it is cancelled.
const PIECE_IN_PLACE: u64 = 4 << 20;

pub(super) struct Job {
    pub order: Order,
    pub source: LoadSource,
    pub ticket: Arc<Ticket>,
}

/// What to make.
#[derive(Clone, Copy)]
pub(super) enum Order {
    Buffer(BufferDescriptor<'static>),
    Texture(TextureDescriptor<'static>, TexelOrder, Route),
}

/// One load's pieces, as its writer asks for them.
struct Filling<'a> {
    desk: &'a Desk,
    /// Kept from one load to the next, so that a run of them takes it once.
    staging: &'a mut Option<Arc<Staging>>,
    cargo: Arc<Cargo>,
    parts: Box<dyn Iterator<Item = Part> + Send + Sync>,
    /// The part of the data that the writer has, and its staging unless that is in place.
    open: Range,
    piece: Option<Piece>,
}

/// The life of a filler's thread.
pub(crate) fn run(desk: &Desk) {
    while desk.wait_for_job() {
        let mut staging = None;
        while let Some(job) = desk.take_job() {
            let ticket = job.ticket.clone();
            // A source that never runs can still panic as it is dropped.
            caught(|| job.run(desk, &mut staging)).unwrap_or_else(|error| ticket.fail(error));
        }
    }
}

impl Job {
    fn run(self, desk: &Desk, staging: &mut Option<Arc<Staging>>) -> Result<()> {
        let (Self { order, source, ticket }, device) = (self, &desk.device);
        span!("load", label = ticket.label.get(), size = ticket.size);
        let _guard = device.gpu.keep_open()?;
        ticket.check_wanted(device)?;
        let (resource, route, size, parts): (
            _,
            _,
            _,
            Box<dyn Iterator<Item = Part> + Send + Sync>,
        ) = match order {
            Order::Buffer(descriptor) => {
                let (buffer, route) =
                    (Buffer(device.create_buffer(&descriptor, &ticket.label)?), desk.best_route());
                let step = if buffer.0.location.host.is_some() {
                    PIECE_IN_PLACE
                } else {
                    desk.piece_size(route)
                };
                let size = ticket.size.next_multiple_of(WORD);
                let parts = (0..size.div_ceil(step))
                    .map(move |n| Part::Bytes(n * step..size.min((n + 1) * step)));
                (Resource::Buffer(buffer), route, size, Box::new(parts))
            }
            Order::Texture(descriptor, order, route) => {
                let texture = Texture(device.create_texture(
                    &descriptor,
                    descriptor.check()?,
                    &ticket.label,
                )?);
                let boxes = texture.0.shape.pieces(
                    order,
                    desk.granularity_of(route),
                    desk.piece_size(route),
                );
                (Resource::Texture(texture), route, ticket.size, Box::new(boxes.map(Part::Texels)))
            }
        };

        let cargo = Arc::new(Cargo { resource, ticket: ticket.clone(), route, size });
        let mut filling = Filling { desk, staging, cargo, parts, open: 0..0, piece: None };
        let mut writer = Writer::new(0..size, Some(&mut filling));
        let filled = caught(|| (source.fill)(&mut writer, ticket.size));
        ticket.fetched.store(size - writer.remaining(), Ordering::Relaxed);
        match filled {
            Ok(()) => writer.finish(),
            Err(_) => {
                writer.abandon();
                filled
            }
        }
    }
}

impl Pieces for Filling<'_> {
    fn next_piece(&mut self) -> Result<Option<(HostPtr, Range)>> {
        let (device, cargo) = (&self.desk.device, &self.cargo);
        let is_wanted = || cargo.ticket.check_wanted(device);
        is_wanted()?;
        cargo.ticket.fetched.fetch_max(self.open.end, Ordering::Relaxed);
        let (in_place, filled) = (cargo.in_place(), self.open.end - self.open.start);
        if let Some(piece) = self.piece.take() {
            device.note_loaded_piece(
                &piece.room.location(),
                &cargo.ticket.label,
                &self.open,
                false,
            );
            self.desk.add_piece(cargo.route, piece);
        } else if filled > 0 || cargo.size == 0 {
            in_place.inspect(|it| {
                device.note_loaded_piece(
                    &it.at(self.open.start),
                    &cargo.ticket.label,
                    &self.open,
                    true,
                )
            });
            cargo.arrive(filled);
        }

        let Some(part) = self.parts.next() else { return Ok(None) };
        self.open = self.open.end..self.open.end + part.size();
        let location = match in_place {
            Some(location) => location.at(self.open.start),
            None => {
                let staging = match &self.staging {
                    Some(staging) => staging,
                    None => self.staging.insert(self.desk.staging()?),
                };
                let (room, start) = (staging.take(part.size(), is_wanted)?, self.open.start);
                self.piece.insert(Piece { room, part, start, cargo: cargo.clone() }).room.location()
            }
        };
        let host =
            location.host.ok_or_else(|| error!(Unsupported, "the memory cannot be mapped"))?;
        Ok(Some((host, self.open.clone())))
    }
}

impl Drop for Filling<'_> {
    /// A piece that is given up may be dirty in the CPU's cache, and could land on its next owner.
    fn drop(&mut self) {
        let in_place = self.cargo.in_place().map(|it| it.at(self.open.start));
        let is_over = self.cargo.ticket.done.load(Ordering::Relaxed) == self.cargo.size;
        if let Some(location) =
            self.piece.as_ref().map(|it| it.room.location()).or(in_place).filter(|_| !is_over)
        {
            self.desk.device.note_host_write(&location, self.open.end - self.open.start);
        }
    }
}

fn caught(work: impl FnOnce() -> Result<()>) -> Result<()> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(Error::aborted(format_args!(
            "the source panicked: {}",
            text.unwrap_or("with no message")
        )))
    })
}
