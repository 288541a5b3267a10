#version 450

// A grid of characters on a dark panel. Both buffers hold bytes, four to a word.

layout(push_constant) uniform Panel {
    uvec2 glyph_size;
    uvec2 grid_size;
    uint label_columns;
    uint inset;
    uint zoom;
};

layout(binding = 1) readonly buffer Font {
    uint font[];
};

layout(binding = 2) readonly buffer Text {
    uint text[];
};

layout(location = 0) in vec2 screen;
layout(location = 0) out vec4 pixel;

const vec4 PANEL = vec4(0.0, 0.0, 0.0, 0.8);
const vec4 LABEL = vec4(0.3, 0.45, 0.8, 1.0);
const vec4 VALUE = vec4(1.0);

uint byte_of(uint word, uint index) {
    return word >> (index % 4 * 8) & 0xff;
}

void main() {
    // Above or left of the text, this wraps round to far past it.
    uvec2 point = (uvec2(gl_FragCoord.xy) - inset) / zoom;
    uvec2 cell = point / glyph_size;
    pixel = PANEL;
    if (all(lessThan(cell, grid_size))) {
        uint place = cell.y * grid_size.x + cell.x;
        uint glyph = byte_of(text[place / 4], place);
        uvec2 within = point % glyph_size;
        uint texel = (glyph * glyph_size.y + within.y) * glyph_size.x + within.x;
        float coverage = float(byte_of(font[texel / 4], texel)) / 255.0;
        // Squaring undoes most of the sRGB encoding, which would fatten the strokes.
        pixel = mix(PANEL, cell.x < label_columns ? LABEL : VALUE, coverage * coverage);
    }
}
