#version 450

// Glossy paint, under a warm lamp and a cool sky.

layout(location = 0) in vec3 to_eye;
// Zero where there is none, and the triangle's own is used.
layout(location = 1) in vec3 smooth_normal;
layout(location = 2) in vec3 albedo;

layout(location = 0) out vec4 pixel;

const vec3 TO_LAMP = normalize(vec3(-0.5, 0.7, 0.6));
const vec3 LAMP = vec3(1.0, 0.92, 0.8);
const vec3 SKY = vec3(0.35, 0.5, 0.9);
const vec3 GROUND = vec3(0.16, 0.08, 0.14);

vec3 surroundings(vec3 direction) {
    return mix(GROUND, SKY, 0.5 + 0.5 * direction.y);
}

void main() {
    vec3 flat_normal = cross(dFdy(to_eye), dFdx(to_eye));
    vec3 normal = normalize(dot(smooth_normal, smooth_normal) > 0.0 ? smooth_normal : flat_normal);
    vec3 view = normalize(to_eye);
    vec3 mirrored = reflect(-view, normal);

    vec3 light = 0.85 * LAMP * max(dot(normal, TO_LAMP), 0.0) + 0.4 * surroundings(normal);
    float glint = max(dot(mirrored, TO_LAMP), 0.0);
    vec3 highlight = LAMP * (0.9 * pow(glint, 90.0) + 0.08 * pow(glint, 8.0));
    float fresnel = 0.02 + 0.7 * pow(clamp(1.0 - dot(normal, view), 0.0, 1.0), 3.5);
    pixel = vec4(mix(albedo * light, surroundings(mirrored), fresnel) + highlight, 1.0);
}
