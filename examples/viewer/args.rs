//! The command line.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, value_parser};

use crate::scene::SceneKind;
use crate::upload::Method;

pub const KEYS: &str =
    "1-7 method   Tab scene   Up/Down resolution   Space pause   O overlay   Esc quit";
const MAX_SIDE: u32 = 8192;

/// Three animated scenes, with their vertices uploaded through vkstage in seven ways.
#[derive(Debug, Parser)]
#[command(name = "viewer", after_help = format!("Keys: {KEYS}"))]
pub struct Args {
    /// What to draw
    #[arg(long, value_enum, ignore_case = true, default_value_t = SceneKind::Metaballs)]
    pub scene: SceneKind,

    /// How the vertices reach the GPU, by name or as 1 to 7
    #[arg(long, value_enum, ignore_case = true, default_value_t = Method::WriteBuffer)]
    pub method: Method,

    /// How finely the scene is meshed along each side [default: the scene's own]
    #[arg(long, value_name = "N")]
    pub resolution: Option<u32>,

    /// The size of the picture, in pixels
    #[arg(long, value_name = "WIDTHxHEIGHT", default_value = "960x600", value_parser = parse_size)]
    pub size: [u32; 2],

    /// Stop after this many frames [default: never, or 1 with --headless]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    pub frames: Option<u64>,

    /// Save the last frame
    #[arg(long, value_name = "FILE.png")]
    pub screenshot: Option<PathBuf>,

    /// Draw with no window, and so with no display
    #[arg(long)]
    pub headless: bool,

    /// Leave the text out of the picture
    #[arg(long)]
    pub no_overlay: bool,

    /// Emulate another GPU's memory, such as nvidia or apple
    #[arg(long, value_name = "NAME|FILE.json")]
    pub gpu: Option<PathBuf>,

    /// Run under the Khronos validation layer, and fail on any message
    #[arg(long)]
    pub validate: bool,
}

impl Args {
    /// Exits with a message if the arguments make no sense.
    pub fn from_command_line() -> Self {
        let args = Self::parse();
        let (scene, (least, most)) = (args.scene, args.scene.resolutions().into_inner());
        if let Some(wrong) = args.resolution.filter(|n| !(least..=most).contains(n)) {
            let message =
                format!("--resolution is from {least} to {most} for {scene}, not {wrong}");
            Self::command().error(ErrorKind::ValueValidation, message).exit();
        }
        args
    }
}

fn parse_size(text: &str) -> Result<[u32; 2], String> {
    let side = |text: &str| text.parse().ok().filter(|side| (1..=MAX_SIDE).contains(side));
    text.split_once(['x', 'X'])
        .and_then(|(width, height)| Some([side(width)?, side(height)?]))
        .ok_or_else(|| format!("expected two numbers from 1 to {MAX_SIDE}, as in 1280x720"))
}
