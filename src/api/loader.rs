//! Loaders, which make buffers and textures from data in the background, and their loads.

use std::fmt;
use std::future::Future;
use std::pin::Pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use super::buffer::Buffer;
use super::device::Device;
use super::load_source::LoadSource;
use super::texture::Texture;
use crate::error::{Error, Result, ensure, error, in_call};
use crate::operations::{LoadState, LoadTarget, LoadedResource, LoaderInner};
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
/// Clones are handles to the same loader, and any thread may use them. The loader lives until its
/// handles and its [`Load`]s are all dropped. The last drop waits for any source that is running,
/// and for the copies that have been submitted.
#[derive(Clone, Debug)]
pub struct Loader(Arc<LoaderInner>);

impl Device {
    /// Creates a loader, and starts its threads.
    ///
    /// # Errors
    /// Validation, if a number is out of its range. Out of memory, or device lost.
    pub fn create_loader(&self, descriptor: &LoaderDescriptor) -> Result<Loader> {
        in_call!(("create_loader"), {
            descriptor.check()?;
            LoaderInner::new(self.inner.clone(), *descriptor).map(|it| Loader(Arc::new(it)))
        })
    }
}

impl Loader {
    /// Whether the loader's copies go to a transfer queue. If not, they are added to the main
    /// queue's submits.
    pub fn has_transfer_queue(&self) -> bool {
        self.0.work.transfer_queue.is_some()
    }

    /// Starts to make a buffer that holds the source's bytes. `COPY_DST` is not needed. Where the
    /// CPU can reach the buffer, the bytes are written in place.
    ///
    /// # Errors
    /// Validation or unsupported, as for [`Device::create_buffer`]. Validation, if the buffer is
    /// mappable or mapped at creation, or the source is known to be of another size. Device lost.
    /// The [`Load`] reports every other error, including a lack of memory.
    pub fn load_buffer(
        &self,
        descriptor: &BufferDescriptor<'_>,
        source: LoadSource,
    ) -> Result<Load<Buffer>> {
        let label = Label::new(descriptor.label);
        in_call!(("load_buffer {label}"), {
            let device = &self.0.work.device;
            let descriptor = descriptor.check(&device.gpu, &device.options)?;
            ensure!(
                !descriptor.usage.is_mappable() && !descriptor.mapped_at_creation,
                Validation,
                "a loaded buffer cannot be mapped; use create_buffer_init"
            );
            let extract =
                |it| if let LoadedResource::Buffer(it) = it { Some(Buffer(it)) } else { None };
            self.start(LoadTarget::Buffer(descriptor), descriptor.size, source, &label, extract)
        })
    }

    /// Starts to make a texture from all its mip levels and layers, given in `order` with no
    /// padding between rows. `COPY_DST` is not needed. If the texture can be sampled, it arrives in
    /// `SHADER_READ_ONLY_OPTIMAL`.
    ///
    /// # Errors
    /// Validation or unsupported, for a descriptor that no device would take. Validation, if the
    /// source is known to be of another size, or one row is more than the loader can move at once.
    /// Device lost. The [`Load`] reports every other error.
    pub fn load_texture(
        &self,
        descriptor: &TextureDescriptor<'_>,
        order: TexelOrder,
        source: LoadSource,
    ) -> Result<Load<Texture>> {
        let label = Label::new(descriptor.label);
        in_call!(("load_texture {label}"), {
            let shape = descriptor.check()?;
            let target =
                LoadTarget::Texture(TextureDescriptor { label: None, ..*descriptor }, shape, order);
            let extract =
                |it| if let LoadedResource::Texture(it) = it { Some(Texture(it)) } else { None };
            self.start(target, shape.tight_size(), source, &label, extract)
        })
    }

    /// Checks that the loader can move the target and that the source has `size` bytes, and queues
    /// the load.
    fn start<T>(
        &self,
        target: LoadTarget,
        size: u64,
        source: LoadSource,
        label: &Label,
        extract: fn(LoadedResource) -> Option<T>,
    ) -> Result<Load<T>> {
        let queue = self.0.queue_for(&target)?;
        source.check_size(size)?;
        let state = self.0.start(target, queue, size, source.fill, label.clone())?;
        Ok(Load { state, extract, error: OnceLock::new(), loader: self.clone() })
    }
}

/// A buffer or a texture that is being loaded. [Wait](Self::wait) for it, `.await` it on any
/// executor, or [ask](Self::is_ready) without blocking. A load ends once, and then always gives the
/// same answer.
///
/// Dropping a `Load` cancels the load, and the resource's memory is freed once the submitted copies
/// have finished. A finished `Load` is a handle to its resource, so to free the resource, drop the
/// `Load` too.
#[must_use = "dropping a load cancels it"]
pub struct Load<T> {
    state: Arc<LoadState>,
    /// Turns the loaded resource into a `T`, which is a `Buffer` or a `Texture`.
    extract: fn(LoadedResource) -> Option<T>,
    /// The error as it was first reported. It is kept so that its byte count stays the same, even
    /// if the source is still running.
    error: OnceLock<Error>,
    loader: Loader,
}

/// How far a [`Load`] has come, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadProgress {
    /// The bytes that have arrived in the resource.
    pub done: u64,
    /// The bytes of the whole load.
    pub total: u64,
}

impl<T> Load<T> {
    /// How far the load has come. This never blocks.
    pub fn progress(&self) -> LoadProgress {
        let total = self.state.size;
        LoadProgress { done: self.state.done.load(Ordering::Relaxed).min(total), total }
    }

    /// Whether [`wait`](Self::wait) would give the resource at once. This never blocks.
    ///
    /// # Errors
    /// As for `wait`.
    pub fn is_ready(&self) -> Result<bool> {
        let LoadState { completion, fetched, size, .. } = &*self.state;
        completion.is_ready().map_err(|error| {
            let given = fetched.load(Ordering::Relaxed).min(*size);
            self.error.get_or_init(|| self.named(error.after_loading(given, *size))).clone()
        })
    }

    /// Blocks until all the data is there, and returns the resource. This can be called more than
    /// once.
    ///
    /// # Errors
    /// [`bytes_written`](Error::bytes_written) says how much the source had given.
    /// - Io, if a file or a reader ended early, or could not be read. Whatever a closure returns.
    /// - Aborted, if the source panicked, or the device was being closed.
    /// - Validation or unsupported, for a texture that this device cannot have.
    /// - Timeout, after the [`stall_timeout`](field@crate::Options::stall_timeout), if this thread
    ///   has the queue's lock or is the loader's own, since the loader needs both. The load goes
    ///   on.
    /// - Out of memory, or device lost.
    pub fn wait(&self) -> Result<T> {
        self.wait_timeout(Duration::MAX)
    }

    /// Like [`wait`](Self::wait), for at most `timeout`.
    ///
    /// # Errors
    /// Timeout, after which the load goes on. Otherwise as for `wait`.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<T> {
        let (limit, hint) = self.loader.0.wait(&self.state, timeout);
        let outcome = self.is_ready()?.then(|| self.state.completion.outcome()?.ok());
        outcome.flatten().and_then(self.extract).ok_or_else(|| {
            let LoadProgress { done, total } = self.progress();
            self.named(error!(
                Timeout,
                "only {done} of {total} bytes arrived within {limit:?}{hint}"
            ))
        })
    }

    /// Adds the load's label to an error.
    fn named(&self, error: Error) -> Error {
        error.during(format_args!("the load of {}", self.state.label))
    }
}

impl<T> Future for Load<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        let ready = self.state.completion.poll(context, || self.is_ready());
        ready.map(|ready| ready.and_then(|()| self.wait()))
    }
}

impl<T> Drop for Load<T> {
    fn drop(&mut self) {
        self.state.completion.replace_outcome(Err(error!(Aborted, "the load was cancelled")));
        self.state.completion.take_waker();
    }
}

impl<T> fmt::Debug for Load<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "load of {}, {:?}", self.state.label, self.progress())
    }
}
