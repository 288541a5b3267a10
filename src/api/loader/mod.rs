//! Making buffers and textures from data, in the background.
//!
//! *Fillers* take loads from the [`Desk`], and run their sources into pieces of the loader's own
//! staging. The *courier* gathers filled pieces into parcels, gets each onto a queue, and waits for
//! it. When a load's last piece has arrived, its resource is handed over. Until then no submission
//! of the program's names it, so the rest of the library has nothing to track.

mod courier;
mod desk;
mod filler;
mod load;
mod parcel;
mod source;
mod staging;

use std::sync::Arc;
use std::thread::{self, JoinHandle};

pub use load::{Load, LoadProgress};
pub use source::LoadSource;

use self::courier::Courier;
use self::desk::{Desk, Route};
use self::filler::{Job, Order};
use self::load::{Resource, Ticket};
use crate::api::buffer::Buffer;
use crate::api::device::Device;
use crate::api::texture::Texture;
use crate::error::{Result, ensure, error, in_call};
use crate::texels::TexelOrder;
use crate::types::{BufferDescriptor, LoaderDescriptor, TextureDescriptor};
use crate::util::Label;

/// Makes buffers and textures from data on threads of its own, so that no frame waits for them.
///
/// ```
/// # use vkstage::*;
/// # let device = Device::new(&DeviceDescriptor::default())?;
/// let loader = device.create_loader(&LoaderDescriptor::default())?;
/// let descriptor = BufferDescriptor::new(8, Usage::VERTEX | Usage::COPY_SRC);
/// let load = loader.load_buffer(&descriptor, LoadSource::slice(vec![1.0f32, 2.0]))?;
/// // Go on drawing until `load.is_ready()?` says so. Then:
/// let mesh: Buffer = load.wait()?;
/// assert_eq!(device.queue().read_buffer::<f32>(&mesh, ..)?, [1.0, 2.0]);
/// # Ok::<(), Error>(())
/// ```
///
/// Clones share it, and any thread may use it. It lives until they and its [`Load`]s are all gone.
/// The last drop waits for a source that is running, and for the copies that the GPU has.
#[derive(Clone, Debug)]
pub struct Loader(Arc<Crew>);

/// The threads. They hold the desk and not this, so that dropping this can stop them.
#[derive(Debug)]
struct Crew {
    desk: Arc<Desk>,
    threads: Vec<JoinHandle<()>>,
}

impl Device {
    /// Creates a loader, and starts its threads.
    ///
    /// # Errors
    /// Validation, if a number is out of its range. Out of memory, or device lost.
    pub fn create_loader(&self, descriptor: &LoaderDescriptor) -> Result<Loader> {
        in_call!(("create_loader"), {
            descriptor.check()?;
            let desk = Arc::new(Desk::new(self.inner.clone(), *descriptor));
            let (courier, mut crew) =
                (Courier::new(desk.clone())?, Crew { desk, threads: Vec::new() });
            crew.start("vkstage courier", || courier.run())?;
            for _ in 0..descriptor.threads {
                let desk = crew.desk.clone();
                crew.start("vkstage loader", move || filler::run(&desk))?;
            }
            Ok(Loader(Arc::new(crew)))
        })
    }
}

impl Loader {
    /// Whether its copies go to a transfer queue. If not, they ride in the main queue's submits.
    pub fn has_transfer_queue(&self) -> bool {
        self.0.desk.granularity.is_some()
    }

    /// Starts to make a buffer that holds the source's bytes. `COPY_DST` is not needed. Where the CPU
    /// can reach the buffer, they are written in place.
    ///
    /// # Errors
    /// Validation or unsupported, as for [`Device::create_buffer`]. Validation, if the buffer is
    /// mappable or mapped at creation, or the source is known to be of another size. Device lost.
    /// All else, a lack of memory too, comes from the [`Load`].
    pub fn load_buffer(
        &self,
        descriptor: &BufferDescriptor<'_>,
        source: LoadSource,
    ) -> Result<Load<Buffer>> {
        let label = Label::new(descriptor.label);
        in_call!(("load_buffer {label}"), {
            let device = &self.0.desk.device;
            let descriptor = descriptor.check(&device.gpu, &device.options)?;
            ensure!(
                !descriptor.usage.is_mappable() && !descriptor.mapped_at_creation,
                Validation,
                "a loaded buffer cannot be mapped; use create_buffer_init"
            );
            let order = Order::Buffer(descriptor);
            self.start(order, descriptor.size, source, &label, Resource::buffer)
        })
    }

    /// Starts to make a texture from all its mip levels and layers, as tight rows in that order.
    /// `COPY_DST` is not needed. If it can be sampled, it arrives in `SHADER_READ_ONLY_OPTIMAL`.
    ///
    /// # Errors
    /// Validation or unsupported, for a descriptor that no device would take. Validation, if the
    /// source is known to be of another size, or one row is more than the loader can move at once.
    /// Device lost. All else comes from the [`Load`].
    pub fn load_texture(
        &self,
        descriptor: &TextureDescriptor<'_>,
        order: TexelOrder,
        source: LoadSource,
    ) -> Result<Load<Texture>> {
        let (desk, label) = (&self.0.desk, Label::new(descriptor.label));
        in_call!(("load_texture {label}"), {
            let shape = descriptor.check()?;
            // What the transfer queue could copy only in too large a piece goes to the main one.
            let fits = |&route: &Route| {
                shape.least_piece(desk.granularity_of(route)) <= desk.most_for(route)
            };
            let route = [desk.best_route(), Route::Main].into_iter().find(fits).ok_or_else(|| {
                error!(
                    Validation,
                    "a row of {} bytes is more than the loader's staging_cap or bytes_per_submit; raise them",
                    shape.least_piece([1; 3])
                )
            })?;
            let order =
                Order::Texture(TextureDescriptor { label: None, ..*descriptor }, order, route);
            self.start(order, shape.tight_size(), source, &label, Resource::texture)
        })
    }

    fn start<T>(
        &self,
        order: Order,
        size: u64,
        source: LoadSource,
        label: &Label,
        pick: fn(Resource) -> Option<T>,
    ) -> Result<Load<T>> {
        let desk = &self.0.desk;
        source.check_size(size)?;
        desk.device.gpu.check_not_lost()?;
        let ticket = Arc::new(Ticket::new(&desk.device, label.clone(), size));
        desk.add_job(Job { order, source, ticket: ticket.clone() });
        Ok(Load::new(ticket, pick, self.clone()))
    }
}

impl Crew {
    fn is_this_thread(&self) -> bool {
        self.threads.iter().any(|it| it.thread().id() == thread::current().id())
    }

    fn start(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let spawned = thread::Builder::new().name(name.into()).spawn(work);
        self.threads.push(
            spawned.map_err(|cause| error!(OutOfMemory, "could not start a thread: {cause}"))?,
        );
        Ok(())
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.desk.stop();
        // A source or a waker may have had the last handle.
        let others = self.threads.drain(..).filter(|it| it.thread().id() != thread::current().id());
        others.for_each(|thread| _ = thread.join());
    }
}
