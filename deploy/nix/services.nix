# The controller, the worker and the hub on NixOS. The units are those of deploy/systemd, which gives the reasons.
{ config, lib, pkgs, ... }:
let
  cfg = config.services.traforetto;
  toml = pkgs.formats.toml { };

  confined = {
    User = "traforetto";
    LimitNOFILE = 65536;
    NoNewPrivileges = true;
    PrivateDevices = true;
    PrivateTmp = true;
    ProtectHome = true;
    ProtectSystem = "strict";
  };
  services = {
    controller = {
      flags = "";
      path = [ ];
      serviceConfig = confined;
    };
    worker = {
      flags = " --state-dir=/var/lib/traforetto";
      path = [ config.nix.package pkgs.qemu_kvm pkgs.skopeo pkgs.util-linux ];
      unitConfig.RequiresMountsFor = "/var/lib/traforetto";
      serviceConfig = {
        TimeoutStopSec = 90;
        KillMode = "process";
        Delegate = true;
        DelegateSubgroup = "worker";
        OOMPolicy = "continue";
        TasksMax = "infinity";
      };
    };
    hub = {
      flags = " --state-dir=/var/lib/traforetto-hub";
      path = [ config.nix.package pkgs.git pkgs.openssh ];
      environment.XDG_CACHE_HOME = "/var/lib/traforetto-hub/cache"; # for Nix
      serviceConfig = confined // {
        StateDirectory = "traforetto-hub";
        StateDirectoryMode = "0700";
      };
    };
  };

  optionsOf = name: _: {
    enable = lib.mkEnableOption "Traforetto's ${name}";
    settings = lib.mkOption {
      inherit (toml) type;
      default = { };
      description = "Its config file. Everybody can read it in the Nix store, so name secrets by their files.";
    };
    environmentFile = lib.mkOption {
      type = lib.types.nullOr lib.types.str;
      default = null;
      description = "A file of TRAFORETTO_* variables outside the store, for settings that hold a password.";
    };
  };

  unitOf =
    name: service:
    lib.mkIf cfg.${name}.enable {
      description = "Traforetto ${name}";
      wantedBy = [ "multi-user.target" ];
      wants = [ "network-online.target" ];
      after = [ "network-online.target" ];
      inherit (service) path;
      environment = service.environment or { };
      unitConfig = service.unitConfig or { };
      serviceConfig = service.serviceConfig // {
        Type = "exec";
        ExecStart = "${cfg.package}/bin/traforetto ${name} --config=${toml.generate "${name}.toml" cfg.${name}.settings}${service.flags}";
        EnvironmentFile = lib.mkIf (cfg.${name}.environmentFile != null) cfg.${name}.environmentFile;
        Restart = "always";
        RestartSec = 2;
      };
    };
in
{
  options.services.traforetto = builtins.mapAttrs optionsOf services // {
    package = lib.mkOption {
      type = lib.types.package;
      description = "A package with bin/traforetto, such as a Python environment that uv2nix made.";
    };
  };

  config = {
    systemd.services = {
      traforetto-controller = unitOf "controller" services.controller;
      traforetto-worker = unitOf "worker" services.worker;
      traforetto-hub = unitOf "hub" services.hub;
    };
    users = lib.mkIf (cfg.controller.enable || cfg.hub.enable) {
      groups.traforetto = { };
      users.traforetto = {
        isSystemUser = true;
        group = "traforetto";
      };
    };
    assertions = map (name: {
      assertion = !(cfg.${name}.settings ? jwt_secret || cfg.${name}.settings ? jwt_previous_secret);
      message = "services.traforetto.${name}.settings would put a secret in the Nix store; use jwt_secret_file.";
    }) (builtins.attrNames services);
  };
}
